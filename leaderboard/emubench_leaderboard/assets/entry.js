// An entry's page: its place on the board, and its figures.
"use strict";

(() => {
  const { html, byId, format, gallery } = emubench;

  function showStanding(tile, { leader, places }) {
    const [rank, tied] = places[tile.dataset.entry];
    const [value, hint] = tile.querySelectorAll("dd");
    value.append(
      `${rank} `,
      html("span", { class: "sd" }, `of ${format.number(Object.keys(places).length)}`),
    );
    const name = html("bdi", {}, format.shorten(leader, 40));
    if (tied) hint.append("Cannot be told from the leader, ", name);
    else if (rank === 1) hint.append("Leads this board");
    else hint.append(tied === false ? "Significantly behind " : "Not tested against ", name);
  }

  if (byId("standing")) showStanding(byId("standing"), emubench.standings);
  if (byId("figures")) gallery.one(byId("figures"), emubench.figures ?? []);
  emubench.copies(byId("copy-command"), () => byId("command").textContent);
})();
