// The time-distance diagram: steps across, and cells along one train's way upwards.

const PLOT = { left: 52, right: 985, top: 34, bottom: 356, width: 1000, height: 400 };

function ticks(end) {
  const power = 10 ** Math.max(0, Math.floor(Math.log10(end / 8)));
  const gap = power * [1, 2, 5, 10].find((factor) => factor * power * 10 >= end);
  return Array.from({ length: Math.floor(end / gap) + 1 }, (_, index) => index * gap);
}

// A train's lines on the way, each as its kind and its points. `cells` gives each resource's places along the way.
function linesOf(events, stage, way, cells, end) {
  const lines = [];
  let [cell, kind] = [-1, "with"];
  events.forEach(([time, node, status], index) => {
    const near = (at, from) => cells.get(stage.resources[at])?.find((other) => Math.abs(other - from) <= 1);
    cell = near(node, cell) ?? cells.get(stage.resources[node])?.[0];
    if (cell === undefined) return;
    const [until, nextNode] = events[index + 1] ?? [end, node];
    const next = near(nextNode, cell) ?? cell;
    if (node === way[cell]) kind = "with";
    else if (next !== cell) kind = next > cell ? "with" : "against";
    else if (node !== events[index - 1]?.[1]) kind = stage.poses[node][2] === stage.poses[way[cell]][2] ? "with" : "against";
    const waitsUntil = status === RUNNING ? time : Math.max(time, until - 1);
    lines.push([status >= BROKEN_DOWN ? status : kind, [[time, cell], [waitsUntil, cell], [until, next]]]);
  });
  return lines;
}

// Returns a function that moves the cursor to a step.
function drawDiagram(stage, play, followed, seek) {
  const svg = newPicture("diagram", [0, 0, PLOT.width, PLOT.height], "Time-distance diagram");
  const text = (x, y, words, attributes) => add(svg, "text", { x, y, "font-size": 12, fill: look.ink, ...attributes }, words);
  const way = wayOf(play.events[followed]);
  if (!way.length) {
    text(PLOT.width / 2, PLOT.height / 2, `Train ${followed} never departed.`, { "text-anchor": "middle" });
    return () => {};
  }
  const x = (time) => +(PLOT.left + ((PLOT.right - PLOT.left) * time) / play.steps).toFixed(1);
  const y = (cell) => +(PLOT.bottom - ((PLOT.bottom - PLOT.top) * cell) / way.length).toFixed(1);

  for (const time of ticks(play.steps)) {
    add(svg, "path", { d: `M${x(time)} ${PLOT.top}V${PLOT.bottom}`, stroke: "#e8e8e8" });
    text(x(time), PLOT.bottom + 17, time, { "text-anchor": "middle" });
  }
  for (const cell of ticks(way.length)) {
    add(svg, "path", { d: `M${PLOT.left} ${y(cell)}H${PLOT.right}`, stroke: "#e8e8e8" });
    text(PLOT.left - 8, y(cell) + 4, cell, { "text-anchor": "end" });
  }
  text(x(play.steps / 2), PLOT.height - 6, "step", { "text-anchor": "middle" });
  text(-y(way.length / 2), 14, `cells along the way of train ${followed}`, { "text-anchor": "middle", transform: "rotate(-90)" });

  const pens = new Map([
    ["with", ["same direction", "#5aa5dd", 1.3]],
    ["against", ["oncoming or crossing", "#8459c4", 1.3]],
    ["followed", [`train ${followed}`, look.ink, 2.6]],
    ...[BROKEN_DOWN, DEADLOCKED].map((status) => [status, [look.statuses[status].label, look.statuses[status].colour, 3.5]]),
  ]);
  const cells = new Map();
  way.forEach((node, cell) => cells.set(stage.resources[node], [...(cells.get(stage.resources[node]) ?? []), cell]));
  const paths = new Map([...pens.keys()].map((kind) => [kind, ""]));
  play.events.forEach((events, train) => {
    for (const [found, points] of linesOf(events, stage, way, cells, play.steps)) {
      const kind = train === followed && typeof found === "string" ? "followed" : found;
      paths.set(kind, `${paths.get(kind)}M${points.map(([time, cell]) => `${x(time)} ${y(cell)}`).join(" ")}`);
    }
  });
  let keyAt = PLOT.left;
  for (const [kind, [label, stroke, width]] of pens) {
    const pen = { fill: "none", stroke, "stroke-width": width, "stroke-linecap": "round", "stroke-linejoin": "round" };
    add(svg, "path", { ...pen, d: paths.get(kind), "data-kind": kind });
    add(svg, "path", { ...pen, d: `M${keyAt} 12h22` });
    keyAt += 52 + text(keyAt + 28, 16, label).getComputedTextLength();
  }
  if (stage.due[followed] <= play.steps) {
    add(svg, "path", { d: `M${x(stage.due[followed])} ${PLOT.top}l-6-9h12Z`, fill: look.target });
    add(svg, "path", { d: `M${keyAt + 6} 17l-6-9h12Z`, fill: look.target });
    text(keyAt + 18, 16, "latest arrival");
  }

  const cursor = add(svg, "path", { stroke: look.ink, "stroke-dasharray": "3 3" });
  svg.addEventListener("click", (click) => {
    const at = new DOMPoint(click.clientX, click.clientY).matrixTransform(svg.getScreenCTM().inverse());
    seek(Math.round((play.steps * (at.x - PLOT.left)) / (PLOT.right - PLOT.left)));
  });
  return (time) => cursor.setAttribute("d", `M${x(time)} ${PLOT.top}V${PLOT.bottom}`);
}
