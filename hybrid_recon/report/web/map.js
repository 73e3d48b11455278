// The map and its controls.

const REACH_PX = 9;
const ZOOM_PER_WHEEL_PX = 0.004;

// The wheel, and one finger, scroll the page as they do anywhere else on it.
const map = L.map("map", {
  crs: L.CRS.Simple, preferCanvas: true, attributionControl: false, minZoom: -12, maxZoom: 6, zoomSnap: 0,
  scrollWheelZoom: false, dragging: !L.Browser.mobile,
});
map.zoomControl.setPosition("topright");
const strokeLayer = L.layerGroup().addTo(map);
const dotLayer = L.layerGroup().addTo(map);
const view = { key: null, number: 0, story: null, scene: null, values: null, mode: "feeder", found: null };

// Of the story in view. On a very large network, some steps are left out.
const sceneNumbers = () => [...view.story.scenes.keys()].filter((number) => view.story.scenes[number].state !== null);

function showStory(key) {
  Object.assign(view, { key, story: stories[key] });
  element("story").value = key;
  const { scenes } = view.story;
  element("scene").replaceChildren(...sceneNumbers().map((number) => new Option(scenes[number].title, number)));
  element("views").replaceChildren(...sceneNumbers().filter((number) => scenes[number].button).map((number) =>
    create("button", { value: number, onclick: () => show(key, number) }, scenes[number].button)));
  element("views").hidden = scenes.length === 1;
  element("stepping").hidden = scenes.every(({ button }) => button);
}

// A scene's number may count from the end.
function show(key, sceneNumber) {
  if (key !== view.key) showStory(key);
  const number = (sceneNumber + view.story.scenes.length) % view.story.scenes.length;
  const scene = view.story.scenes[number];
  Object.assign(view, { number, scene, values: valuesOf(scene.state), mode: element("colour").value });
  element("scene").value = number;
  element("previous").disabled = number === sceneNumbers()[0];
  element("next").disabled = number === sceneNumbers().at(-1);
  for (const button of element("views").children) button.ariaPressed = Number(button.value) === number;
  element("status").textContent = [view.story.title, scene.title, states[scene.state].note].filter(Boolean).join(". ");
  element("tooltip").hidden = true;
  for (const table of tables) table.follow({ story: key, scene: number });
  remember("shown", [key, number, view.mode]);
  drawStrokes(view, strokeLayer);
  drawDots(view, dotLayer, map);
  drawLegend();
}

function showStep(number) {
  show(view.key, number);
  const [ring] = view.scene.rings.map(pointAt);
  if (ring && !map.getBounds().pad(-0.05).contains(ring)) map.panTo(ring, { animate: false });
}

function stepBy(direction) {
  const numbers = sceneNumbers();
  showStep(numbers[numbers.indexOf(view.number) + direction]);
}

function drawLegend() {
  const { values, mode, story } = view;
  const scale = grid.scales[mode];
  const entries = (scale?.labels ?? []).map((label, i) => [label, scale.colours[i]])
    .filter((_, i) => mode !== "change" || values.change.includes(i));
  if (mode !== "change" && values.feeder.includes(DARK)) entries.push(["no supply", colours.dark]);
  if (values.bus_fault.includes(1) || values.branch_fault.includes(1)) entries.push(["breaks a limit", `${colours.fault}60`]);
  element("legend").replaceChildren(...[...entries, ...story.legend, ["dashed: open", "white"]].map(([label, colour]) => {
    const swatch = create("i");
    swatch.style.background = colour;
    return create("span", {}, swatch, label);
  }));
}

function tell(texts, point) {
  const tooltip = element("tooltip");
  tooltip.hidden = !texts;
  if (!texts) return;
  tooltip.textContent = texts.filter(Boolean).join("\n");
  const at = map.latLngToContainerPoint(point);
  const size = map.getSize();
  const left = at.x + (at.x > size.x / 2 ? -18 - tooltip.offsetWidth : 18);
  tooltip.style.left = `${Math.max(0, Math.min(left, size.x - tooltip.offsetWidth))}px`;
  tooltip.style.top = `${at.y + (at.y > size.y / 2 ? -12 - tooltip.offsetHeight : 12)}px`;
}

function goTo(place) {
  const closeZoom = map.getBoundsZoom(whole) + Math.max(0.5, Math.log2(points.length / 40) / 2);
  view.found = place?.at() ?? null;
  if (place) map.setView(view.found, Math.max(map.getZoom(), closeZoom), { animate: false });
  drawDots(view, dotLayer, map);
  tell(place?.describe(view.values), view.found);
}

// Enter again goes on to the next match.
const lastSearch = { query: "", turn: 0 };

function search() {
  const query = element("search").value;
  const matches = matchesOf(query);
  Object.assign(lastSearch, { query, turn: query === lastSearch.query ? lastSearch.turn + 1 : 0 });
  const number = lastSearch.turn % matches.length;
  element("status").textContent = matches.length
    ? `Match ${number + 1} of ${matches.length}: ${matches[number].describe(view.values)[0]}.`
    : query && "Nothing has that id or name.";
  goTo(matches[number]);
}

function followLink({ detail: [key, number, find] }) {
  const isNewStory = key !== view.key;
  view.found = null;
  if (isNewStory) map.fitBounds(whole, { animate: false });
  show(key, number);
  showStep(view.number);
  if (find) goTo(matchesOf(find)[0]);
  const steps = tables.find((table) => table.place === "with_its_story" && table.story === key);
  if (isNewStory && steps) steps.box.scrollIntoView({ block: "start" });
  else element("frame").scrollIntoView({ block: "nearest" });
}

function zoomByWheel(event) {
  if (!event.ctrlKey && !event.metaKey) return;
  event.preventDefault();
  const change = Math.max(-1, Math.min(1, -event.deltaY * ZOOM_PER_WHEEL_PX));
  map.setZoomAround(map.mouseEventToLatLng(event), map.getZoom() + change, { animate: false });
}

function drawForPrint() {
  element("printed-map").replaceChildren(pictureOf(view));
}

function listen() {
  element("story").onchange = ({ target }) => followLink({ detail: [target.value, -1, ""] });
  element("scene").onchange = ({ target }) => showStep(Number(target.value));
  element("previous").onclick = () => stepBy(-1);
  element("next").onclick = () => stepBy(1);
  element("colour").onchange = () => show(view.key, view.number);
  element("fit").onclick = () => map.fitBounds(whole, { animate: false });
  element("search").addEventListener("keydown", ({ key }) => key === "Enter" && search());
  element("map").addEventListener("wheel", zoomByWheel, { passive: false });
  document.addEventListener("follow", followLink);
  addEventListener("beforeprint", drawForPrint);
  matchMedia("print").addEventListener("change", drawForPrint);
  map.on("moveend", () => {
    drawDots(view, dotLayer, map);
    remember("place", [map.getCenter().lat, map.getCenter().lng, map.getZoom()]);
  });
  map.on("mousemove click", ({ latlng }) => tell(describeAt(view.values, latlng, REACH_PX / 2 ** map.getZoom()), latlng));
  map.on("movestart mouseout", () => tell(null));
}

function start() {
  const keys = grid.order;
  element("story").replaceChildren(...keys.map((key) => new Option(stories[key].title, key)));
  element("story").hidden = keys.length === 1;
  const hasChanges = states[stories[keys[0]].scenes.at(-1).state].transfers.length > 0;
  const isKnown = remembered.shown && stories[remembered.shown[0]]?.scenes[remembered.shown[1]];
  const [key, number, mode] = isKnown ? remembered.shown : [keys[0], -1, hasChanges ? "change" : "feeder"];
  element("colour").value = mode;
  if (remembered.place) map.setView(remembered.place.slice(0, 2), remembered.place[2]);
  else map.fitBounds(whole);
  show(key, number);
  listen();
}

start();
