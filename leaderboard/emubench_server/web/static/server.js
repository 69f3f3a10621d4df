// The server's pages work without scripts. These add an upload's progress, and news of the queue.
"use strict";

(() => {
  const { byId, copies } = emubench;
  const POLL_MILLISECONDS = 1500;

  async function refresh() {
    if (!byId("live")?.hasAttribute("data-busy")) return;
    try {
      const answer = document.hidden ? null : await fetch(location.href);
      if (answer?.ok) {
        const page = new DOMParser().parseFromString(await answer.text(), "text/html");
        const news = page.getElementById("live");
        if (!news) return location.reload();
        if (news.textContent !== byId("live").textContent || news.querySelector("progress")) {
          byId("live").replaceWith(news);
          document.querySelector("h1").replaceWith(page.querySelector("h1"));
        }
      }
    } catch {
      // The server is restarting, and keeps the queue.
    }
    setTimeout(refresh, POLL_MILLISECONDS);
  }

  function upload(form) {
    const [bar, button] = [form.querySelector("progress"), form.querySelector("button")];
    const show = (problem) => {
      byId("problem").textContent = problem;
      byId("problem").hidden = !problem;
      bar.hidden = Boolean(problem);
      button.disabled = !problem;
    };
    if (form.elements.file.files[0].size > Number(form.dataset.limit)) {
      return show(`The file is larger than the limit of ${form.dataset.limitText}.`);
    }
    const request = new XMLHttpRequest();
    request.open("POST", form.action);
    request.setRequestHeader("Accept", "application/json");
    request.responseType = "json";
    request.upload.onprogress = ({ loaded, total }) => (bar.value = loaded / total);
    request.onloadend = () => {
      if (request.status === 202) location.href = request.response.page;
      else show(request.response?.message ?? "The upload broke off. See on your team's page if it arrived.");
    };
    show("");
    request.send(new FormData(form));
  }

  addEventListener("submit", (event) => {
    const form = event.target;
    if (form.id === "upload") {
      event.preventDefault();
      upload(form);
    } else if (form.dataset.confirm && !confirm(form.dataset.confirm)) {
      event.preventDefault();
    }
  });
  for (const button of document.querySelectorAll("[data-copy]")) {
    copies(button, () => byId(button.dataset.copy).textContent);
  }
  setTimeout(refresh, POLL_MILLISECONDS / 2);
})();
