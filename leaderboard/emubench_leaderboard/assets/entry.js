// An entry's page: its place on the board, and its figures for one variable and split at a time.
"use strict";

(() => {
  const { html, byId, format, charts } = emubench;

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

  function card(section, figure, wide) {
    const body = html("div");
    const title = `${section.title} · ${figure.title}`;
    const node = html(
      "figure",
      { class: wide ? "card wide" : "card" },
      html(
        "figcaption",
        {},
        html("h3", {}, title),
        document.querySelector(".kind").cloneNode(true),
      ),
      body,
    );
    if (figure.type === "maps") body.append(emubench.maps.draw(figure));
    else charts.canvas(body)((width) => emubench.plots[figure.type](width, figure));
    return node;
  }

  function showFigures(container, sections) {
    if (!sections.length) {
      container.append(
        html(
          "p",
          { class: "card empty" },
          "This result came without the details that figures need.",
        ),
      );
      return;
    }
    const given = new URLSearchParams(location.search);
    const choices = [
      ["variable", "Variable", "title"],
      ["split", "Split", "tab"],
    ].map(([name, label, field]) => {
      const options = [...new Set(sections.map((section) => section[field]))];
      return {
        name,
        label,
        field,
        options,
        value: options.includes(given.get(name)) ? given.get(name) : options[0],
      };
    });
    const grid = html("div", { class: "pair" });

    function show() {
      const section = sections.find((one) =>
        choices.every(({ field, value }) => one[field] === value),
      );
      const figures = section?.figures ?? [];
      const wide = figures.some((figure) => figure.type === "maps");
      grid.replaceChildren(...figures.map((figure) => card(section, figure, wide)));
    }

    function tabs(choice) {
      const buttons = choice.options.map((option) => {
        const button = html(
          "button",
          { type: "button", class: "button", "aria-pressed": option === choice.value },
          option,
        );
        button.addEventListener("click", () => {
          choice.value = option;
          for (const other of buttons) other.setAttribute("aria-pressed", other === button);
          given.set(choice.name, option);
          history.replaceState(null, "", `?${given}`);
          show();
        });
        return button;
      });
      return html(
        "div",
        { class: "tabs", role: "group", "aria-label": choice.label },
        html("span", {}, choice.label),
        buttons,
      );
    }

    container.append(...choices.filter(({ options }) => options.length > 1).map(tabs), grid);
    show();
  }

  showStanding(byId("standing"), emubench.standings);
  if (byId("figures")) showFigures(byId("figures"), emubench.figures ?? []);
  emubench.copies(byId("copy-command"), () => byId("command").textContent);
})();
