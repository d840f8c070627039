// The replay's controls.

function startPlayer() {
  const ids = ["episode", "policy", "train", "speed", "play", "time", "clock", "legend"];
  const [episode, policy, train, speed, button, slider, clock, legend] = ids.map((id) => document.getElementById(id));
  const fill = (select, names) => select.replaceChildren(...names.map((name, index) => new Option(name, index)));
  let showMap, showDiagram, timer;

  const counters = [RUNNING, HALTED, BROKEN_DOWN, DEADLOCKED, READY, ARRIVED].map((status) => {
    const item = legend.appendChild(document.createElement("li"));
    drawMark(add(item, "svg", { viewBox: "-.8 -.8 1.6 1.6" }), status);
    return [status, item.appendChild(document.createElement("span"))];
  });

  function seek(time) {
    slider.value = time; // the slider keeps it in range
    clock.textContent = `step ${slider.value} of ${slider.max}`;
    showDiagram(+slider.value);
    const statuses = showMap(+slider.value);
    for (const [status, counter] of counters) {
      counter.textContent = `${statuses.filter((other) => other === status).length} ${look.statuses[status].label}`;
    }
  }

  function setPlaying(playing) {
    clearInterval(timer);
    timer = playing ? setInterval(advance, 1000 / speed.value) : undefined;
    button.textContent = playing ? "Pause" : "Play";
  }

  function advance() {
    seek(+slider.value + 1);
    if (slider.value === slider.max) setPlaying(false);
  }

  function follow(chosen) {
    const { stage, plays } = replays[episode.value];
    const play = plays[policy.value];
    train.value = chosen;
    slider.max = play.steps;
    showMap = drawMap(stage, play, chosen, follow);
    showDiagram = drawDiagram(stage, play, chosen, seek);
    seek(slider.value);
  }

  // It opens on the train that went furthest, half way through its trip, so that there is something to see.
  function openEpisode() {
    const { plays } = replays[episode.value];
    const lengths = plays[0].events.map((events) => wayOf(events).length);
    const furthest = lengths.indexOf(Math.max(...lengths));
    const trip = plays[0].events[furthest].filter(([, node]) => node !== NONE);
    fill(policy, plays.map((play) => play.name));
    fill(train, [...lengths.keys()]);
    follow(furthest);
    seek(trip[trip.length >> 1]?.[0] ?? 0);
  }

  episode.addEventListener("change", openEpisode);
  for (const select of [policy, train]) select.addEventListener("change", () => follow(+train.value));
  speed.addEventListener("change", () => setPlaying(timer !== undefined));
  slider.addEventListener("input", () => seek(slider.value));
  button.addEventListener("click", () => {
    if (slider.value === slider.max) seek(0);
    setPlaying(timer === undefined);
  });
  fill(episode, replays.map((replay) => replay.name));
  openEpisode();
}

if (replays.length) startPlayer();
