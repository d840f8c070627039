// What the map and the diagram share. Both style by attributes alone, so that a saved SVG looks as it does here.
"use strict";

const { replays, look } = JSON.parse(document.getElementById("data").textContent);
const [ABSENT, READY, RUNNING, HALTED, BROKEN_DOWN, DEADLOCKED, ARRIVED] = look.statuses.keys();
const NONE = -1;

function add(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function newPicture(figure, box, label) {
  const holder = document.querySelector(`#${figure} .picture`);
  holder.replaceChildren();
  return add(holder, "svg", { viewBox: box.join(" "), "font-family": "sans-serif", role: "img", "aria-label": label });
}

// The nodes that a train entered, in order.
function wayOf(events) {
  return events.map(([, node]) => node).filter((node, index, nodes) => node !== NONE && node !== nodes[index - 1]);
}

for (const button of document.querySelectorAll(".save")) {
  button.addEventListener("click", () => {
    const figure = button.closest("figure");
    const text = new XMLSerializer().serializeToString(figure.querySelector("svg"));
    const link = document.createElement("a");
    link.href = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(text)}`;
    link.download = `${figure.id}.svg`;
    link.click();
  });
}
