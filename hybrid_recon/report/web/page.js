// What the page's scripts share. Names only ever go in as text.
"use strict";

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);

function create(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The browser keeps this with the page's place in its history, so Back and Reload find it again.
const remembered = history.state ?? {};

function remember(name, value) {
  remembered[name] = value;
  try {
    history.replaceState(remembered, "");
  } catch {
    // Browsers limit how often it may be written. The next change writes this one too.
  }
}

// A link is [story, scene, what to find], as links.py has it. The map listens for these.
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
