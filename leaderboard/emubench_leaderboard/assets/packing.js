// Reads the arrays that packing.py writes.
"use strict";

emubench.packing = (() => {
  const MISSING = 65535;
  const bytes = (base64) => Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));

  function field({ low, step, codes }) {
    const steps = new Uint16Array(bytes(codes).buffer);
    return Float64Array.from(steps, (code) => (code === MISSING ? NaN : low + code * step));
  }

  function flags(base64) {
    const bits = bytes(base64);
    return (index) => (bits[index >> 3] >> (7 - (index & 7))) & 1;
  }

  const doubles = (base64) => Array.from(new Float64Array(bytes(base64).buffer));

  return { field, flags, doubles };
})();
