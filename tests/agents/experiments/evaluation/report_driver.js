// Uses the report as a reader would, and leaves what it saw in the page for test_report.py.
(() => {
  const get = (id) => document.getElementById(id);
  // The page's timer runs on our clock, since a busy machine drops the browser's ticks.
  let timer;
  window.setInterval = (tick, period) => (timer = { tick, period });
  window.clearInterval = (stopped) => stopped === timer && (timer = undefined);
  const pause = (milliseconds) => {
    for (let time = 0; timer && (time += timer.period) <= milliseconds; ) timer.tick();
  };
  const set = (id, value, event) => {
    get(id).value = value;
    get(id).dispatchEvent(new Event(event));
  };
  const places = () => [...document.querySelectorAll(".train")].map((mark) => mark.getAttribute("transform")).sort().join();
  const seen = { errors: window.errors, injected: document.querySelectorAll("img").length };
  try {
    set("time", 0, "input");
    const atStart = places();
    get("play").click();
    pause(2000);
    seen.playing = [get("play").textContent, +get("time").value];
    get("play").click();
    pause(1000);
    seen.paused = [get("play").textContent, +get("time").value];
    set("time", 150, "input");
    seen.moved = places() !== atStart;
    set("time", 0, "input");
    seen.rewound = places() === atStart;

    document.querySelector('[data-train="3"]').dispatchEvent(new Event("click"));
    seen.diagram = get("diagram").querySelector("svg").textContent;
    seen.line = document.querySelector('[data-kind="followed"]').getTotalLength();

    seen.endings = {};
    for (const episode of get("episode").options) {
      set("episode", episode.value, "change");
      for (const policy of get("policy").options) {
        set("policy", policy.value, "change");
        set("time", get("time").max, "input");
        seen.endings[`${episode.text} ${policy.text}`] = get("legend").textContent;
      }
    }

    seen.saved = {};
    HTMLAnchorElement.prototype.click = function () {
      seen.saved[this.download] = decodeURIComponent(this.href.slice(this.href.indexOf(",") + 1));
    };
    for (const button of document.querySelectorAll(".save")) button.click();
    seen.text = document.querySelector("main").textContent;
  } catch (error) {
    seen.errors.push(error.stack);
  }
  document.body.textContent = `SEEN${encodeURIComponent(JSON.stringify(seen))}SEEN`;
})();
