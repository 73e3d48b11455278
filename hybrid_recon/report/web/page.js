// What the page's scripts share. Users' names only ever go into the page as text.
"use strict";

function element(id) {
  return document.getElementById(id);
}

// The tables and the map, as report/page/writing.py gives them.
const data = JSON.parse(element("data").textContent);

// Make an HTML element. A child that is a string becomes text.
function create(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The browser keeps this with the page's place in its history, so Back and Reload find it again.
const remembered = history.state ?? {};

// Keep a setting of the page for Back and Reload.
function remember(name, value) {
  remembered[name] = value;
  try {
    history.replaceState(remembered, "");
  } catch {
    // Browsers limit how often it may be written. The next change writes this one too.
  }
}

// Ask the map to follow a link, which is [story's key, scene's index, what to find].
// Without a key, the map stays in its scene.
function follow(link) {
  document.dispatchEvent(new CustomEvent("follow", { detail: link }));
}

for (const button of document.querySelectorAll("button[data-link]")) {
  button.onclick = () => follow(JSON.parse(button.dataset.link));
}

document.querySelectorAll("details").forEach((details, number) => {
  details.open = remembered[`open ${number}`] ?? false;
  details.ontoggle = () => remember(`open ${number}`, details.open);
});
