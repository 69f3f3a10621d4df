// What every page has: the theme, and the making of elements. This loads before the first paint.
// All scripts are classic ones that share `emubench`, because modules do not load from file://.
"use strict";

window.emubench = (() => {
  const root = document.documentElement;
  root.classList.add("js");

  // Browsers may refuse storage. The theme then lasts for one page.
  function stored(use) {
    try {
      return use(localStorage);
    } catch {
      return null;
    }
  }

  const chosen = stored((storage) => storage.getItem("emubench-theme"));
  if (chosen) root.dataset.theme = chosen;

  addEventListener("DOMContentLoaded", () => {
    const button = document.getElementById("theme");
    const system = matchMedia("(prefers-color-scheme: dark)");
    const dark = () => (root.dataset.theme ? root.dataset.theme === "dark" : system.matches);
    const relabel = () => (button.textContent = dark() ? "Light theme" : "Dark theme");
    relabel();
    system.addEventListener("change", relabel);
    button.addEventListener("click", () => {
      root.dataset.theme = dark() ? "light" : "dark";
      stored((storage) => storage.setItem("emubench-theme", root.dataset.theme));
      relabel();
    });
  });

  // Children are nodes or text, never markup, so a submitter's words cannot become elements.
  const maker =
    (create) =>
    (tag, attributes, ...children) => {
      const node = create(tag);
      for (const name in attributes) {
        if (attributes[name] != null) node.setAttribute(name, attributes[name]);
      }
      node.append(...children.flat().filter((child) => child != null && child !== false));
      return node;
    };

  function copies(button, text) {
    const label = button.textContent;
    button.addEventListener("click", async () => {
      try {
        await navigator.clipboard.writeText(text());
        button.textContent = "Copied";
        setTimeout(() => (button.textContent = label), 1500);
      } catch {
        prompt("Copy this:", text());
      }
    });
  }

  return {
    html: maker((tag) => document.createElement(tag)),
    svg: maker((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag)),
    byId: (id) => document.getElementById(id),
    copies,
  };
})();
