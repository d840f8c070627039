// The railway from above.

const BODY = "M-.48-.31H.2L.54 0 .2.31H-.48Z";

function drawMark(group, status) {
  const colour = look.statuses[status].colour;
  group.replaceChildren();
  if (status === BROKEN_DOWN) {
    add(group, "path", { d: "M0-.78.72.5H-.72Z", fill: colour });
    add(group, "path", { d: "M0-.36V.12M0 .23V.37", stroke: "black", "stroke-width": 0.13 });
  } else if (status === DEADLOCKED) {
    add(group, "circle", { r: 0.52, fill: colour });
    add(group, "path", { d: "M-.22-.22.22.22M.22-.22-.22.22", stroke: "white", "stroke-width": 0.13 });
  } else if (status === READY) {
    add(group, "path", { d: BODY, fill: look.paper, stroke: colour, "stroke-width": 0.1 });
  } else if (status === ARRIVED) {
    add(group, "circle", { r: 0.32, fill: look.paper, stroke: look.target, "stroke-width": 0.12 });
    add(group, "circle", { r: 0.13, fill: look.target });
  } else if (status !== ABSENT) {
    const d = status === HALTED ? `${BODY}M.42-.31h.12v.62h-.12Z` : BODY;
    add(group, "path", { d, fill: colour, stroke: look.paper, "stroke-width": 0.05 });
  }
}

// Returns a function that shows a step and gives every train's status in it.
function drawMap(stage, play, followed, follow) {
  const svg = newPicture("map", stage.box, "The railway and its trains");
  const scale = Math.max(1, Math.max(stage.box[2], stage.box[3]) / 45); // marks stay visible on a large map
  const place = (node, turned) => {
    const [x, y, angle] = stage.poses[node];
    return `translate(${x} ${y}) rotate(${turned ? angle : 0}) scale(${scale})`;
  };
  svg.style.background = look.paper;
  const points = wayOf(play.events[followed]).map((node) => stage.poses[node].slice(0, 2));
  const line = { fill: "none", "stroke-linecap": "round", "stroke-linejoin": "round" };
  add(svg, "polyline", { ...line, points: points.join(" "), stroke: look.reserved, "stroke-width": 0.55 * scale });
  add(svg, "path", { ...line, d: stage.track, stroke: look.track, "stroke-width": 0.13 * Math.sqrt(scale) });
  for (const node of new Set(stage.targets)) {
    if (node !== NONE) drawMark(add(svg, "g", { transform: place(node) }), ARRIVED);
  }
  const waiting = add(svg, "g");
  const underWay = add(svg, "g");
  const halo = add(svg, "circle", { r: 0.85, fill: "none", stroke: look.ink, "stroke-width": 0.08 });
  const marks = play.events.map((_, train) => {
    const group = add(waiting, "g", { class: "train", "data-train": train });
    group.addEventListener("click", () => follow(train));
    return { group, event: null };
  });

  return (time) =>
    marks.map((mark, train) => {
      const event = play.events[train].findLast(([step]) => step <= time);
      const [, node, status] = event ?? [0, NONE, ABSENT];
      if (event !== mark.event) {
        mark.event = event;
        const at = status === READY ? stage.starts[train] : node;
        const transform = at === NONE ? "scale(0)" : place(at, status <= HALTED);
        drawMark(mark.group, at === NONE ? ABSENT : status);
        add(mark.group, "title", {}, `train ${train}, ${look.statuses[status].label}`);
        mark.group.setAttribute("transform", transform);
        const layer = node === NONE ? waiting : underWay;
        if (mark.group.parentNode !== layer) layer.append(mark.group);
        if (train === followed) halo.setAttribute("transform", transform);
      }
      return status;
    });
}
