// The map and its controls. A story goes by its key, and a scene by its number within the story.

const REACH_PX = 9;
const ZOOM_PER_WHEEL_PX = 0.004;
const BUSES_IN_CLOSE_VIEW = 40;
const MOST_FEEDERS_IN_LEGEND = 12;
const MOST_MATCHES_OFFERED = 4;
const LAST_SCENE = -1;
const AT_ONCE = { animate: false };

const map = L.map("map", {
  crs: L.CRS.Simple,
  preferCanvas: true,
  attributionControl: false,
  minZoom: -12,
  maxZoom: 6,
  zoomSnap: 0,
  // The wheel, and one finger, scroll the page as they do anywhere else on it.
  scrollWheelZoom: false,
  dragging: !L.Browser.mobile,
});
map.zoomControl.setPosition("topright");
const strokeLayer = L.layerGroup().addTo(map);
const dotLayer = L.layerGroup().addTo(map);
const modes = [...new Set(["change", "feeder", ...Object.keys(grid.scales)])];
// What the map shows now.
const view = {
  key: null,
  story: null,
  number: 0,
  scene: null,
  values: null,
  mode: "feeder",
  // A function that finds the place that was last sought in a state, and that place in this one.
  seek: null,
  found: null,
};

// List the scenes of the story in view that can be shown. A very large network lacks some steps.
function sceneNumbers() {
  const { scenes } = view.story;
  return [...scenes.keys()].filter((number) => scenes[number].state !== null);
}

// Make a story the one in view, and offer its scenes in the controls.
function chooseStory(key) {
  view.key = key;
  view.story = stories[key];
  const { scenes } = view.story;
  const options = [];
  const buttons = [];
  for (const number of sceneNumbers()) {
    const { title, button } = scenes[number];
    options.push(new Option(title, number));
    if (button) {
      buttons.push(create("button", { value: number, onclick: () => show(key, number) }, button));
    }
  }
  element("story").value = key;
  element("scene").replaceChildren(...options);
  element("views").replaceChildren(...buttons);
  element("views").hidden = scenes.length === 1;
  element("stepping").hidden = scenes.every(({ button }) => button);
}

// Show a scene of a story. A negative number counts from the end.
function show(key, sceneNumber) {
  if (key !== view.key) chooseStory(key);
  const { scenes } = view.story;
  view.number = sceneNumber < 0 ? scenes.length + sceneNumber : sceneNumber;
  view.scene = scenes[view.number];
  view.values = valuesOf(view.scene.state);
  view.mode = element("colour").value;
  remember("shown", [key, view.number, view.mode]);
  updateControls();
  followView(view);
  drawStrokes(view, strokeLayer);
  drawLegend();
  showFound();
}

// Make the controls and the status line agree with the scene in view.
function updateControls() {
  const { story, scene, number } = view;
  element("scene").value = number;
  element("previous").disabled = number === sceneNumbers()[0];
  element("next").disabled = number === sceneNumbers().at(-1);
  for (const button of element("views").children) {
    button.ariaPressed = Number(button.value) === number;
  }
  const status = [story.title, scene.title, states[scene.state].note].filter(Boolean).join(". ");
  element("status").replaceChildren(status, " ", create("b", {}, story.note));
}

// Pan to a point, unless it is well in sight.
function bringIntoSight(point) {
  if (!map.getBounds().pad(-0.1).contains(point)) map.panTo(point, AT_ONCE);
}

// Ring and describe the place that was last sought, as it is in this scene, and draw all dots.
function showFound() {
  view.found = view.seek?.(states[view.scene.state]) ?? null;
  if (view.found) bringIntoSight(view.found.at());
  drawDots(view, dotLayer, map);
  if (view.found) showTooltip(view.found.describe(view.values), view.found.at());
  else hideTooltip();
}

function forgetFound() {
  view.seek = null;
  element("matches").hidden = true;
}

// Show a scene of the story in view, and pan to the switch that has just moved, if one has.
function showStep(number) {
  const { step } = view.story.scenes[number];
  if (step) forgetFound();
  show(view.key, number);
  if (step) bringIntoSight(pointAt(step.at));
}

// Show the next scene for 1, or the previous one for -1.
function stepBy(direction) {
  const numbers = sceneNumbers();
  showStep(numbers[numbers.indexOf(view.number) + direction]);
}

// List the legend's entries for the colours of the buses and branches, each as [label, colour].
function colourEntries({ values, mode }) {
  if (mode === "feeder") {
    const feeders = [...new Set(values.feeder)].filter((feeder) => feeder >= 0);
    if (feeders.length > MOST_FEEDERS_IN_LEGEND) return [];
    return feeders.map((feeder) => [`feeder ${grid.feeders[feeder]}`, feederColour(feeder)]);
  }
  const scale = grid.scales[mode];
  const entries = scale.labels.map((label, band) => [label, scale.colours[band]]);
  if (mode === "change") return entries.filter((_, change) => values.change.includes(change));
  entries[0][0] = `${scale.of} ${scale.labels[0]}`;
  const isFed = (index) => scale.element === "branch" || values.feeder[index] !== UNFED;
  const lacksSome = values[scale.of]?.some((stored, index) => stored === grid.unknown && isFed(index));
  return lacksSome === false ? entries : [...entries, ["no value", colours.unknown]];
}

// List the legend's entries, each as [label, colour].
function legendEntries({ values, mode, story, scene }) {
  const entries = colourEntries({ values, mode });
  if (mode !== "change" && values.feeder.includes(UNFED)) entries.push(["no supply", colours.dark]);
  if (values.bus_fault.includes(1) || values.branch_fault.includes(1)) {
    const translucent = `${colours.fault}60`;
    entries.push(["breaks a limit", translucent]);
  }
  const marks = new Map([...story.marks, ...scene.marks].map(({ kind, colour }) => [kind, colour]));
  return [...entries, ...marks, ["dashed: open", "white"]];
}

function drawLegend() {
  const items = legendEntries(view).map(([label, colour]) => {
    const swatch = create("i");
    swatch.style.background = colour;
    return create("span", {}, swatch, label);
  });
  element("legend").replaceChildren(...items);
}

function hideTooltip() {
  element("tooltip").hidden = true;
}

// Show lines of text beside a point, on the side towards the middle of the map.
function showTooltip(lines, point) {
  const tooltip = element("tooltip");
  tooltip.hidden = false;
  tooltip.textContent = lines.filter(Boolean).join("\n");
  const { x, y } = map.latLngToContainerPoint(point);
  const size = map.getSize();
  const left = x > size.x / 2 ? x - 18 - tooltip.offsetWidth : x + 18;
  const top = y > size.y / 2 ? y - 12 - tooltip.offsetHeight : y + 12;
  const leftWithinMap = Math.max(0, Math.min(left, size.x - tooltip.offsetWidth));
  tooltip.style.left = `${leftWithinMap}px`;
  const topWithinMap = Math.max(0, Math.min(top, size.y - tooltip.offsetHeight));
  tooltip.style.top = `${topWithinMap}px`;
}

// Describe what lies under the pointer, if anything does.
function describeUnderPointer({ latlng }) {
  const pixelsPerUnit = 2 ** map.getZoom();
  const lines = describeAt(view.values, latlng, REACH_PX / pixelsPerUnit);
  if (lines) showTooltip(lines, latlng);
  else hideTooltip();
}

// Give the zoom at which a few dozen buses are in view. One level more shows a quarter of the area.
function closeZoom() {
  const levels = Math.log2(points.length / BUSES_IN_CLOSE_VIEW) / 2;
  return map.getBoundsZoom(whole) + Math.max(0.5, levels);
}

// Zoom to the place that `seek` finds in a state, and keep to it when the scene changes.
function goTo(seek) {
  view.seek = seek;
  const place = seek(states[view.scene.state]);
  if (place) map.setView(place.at(), Math.max(map.getZoom(), closeZoom()), AT_ONCE);
  showFound();
}

const lastSearch = { query: "", index: 0 };

// Go to one of a search's matches, and offer the next few.
function goToMatch(matches, index) {
  lastSearch.index = index;
  const offers = matches.slice(index + 1, index + 1 + MOST_MATCHES_OFFERED).map((place, ahead) =>
    create("button", { onclick: () => goToMatch(matches, index + 1 + ahead) }, place.heading));
  const text = `Match ${index + 1} of ${matches.length}. ${matches[index].heading}.`;
  element("matches").replaceChildren(text, offers.length ? " Next:" : "", ...offers);
  goTo(() => matches[index]);
}

// Go to the best match of what was typed. The same query again goes on to the next match.
function search() {
  const query = element("search").value;
  const index = query === lastSearch.query && view.seek ? lastSearch.index + 1 : 0;
  lastSearch.query = query;
  const matches = matchesOf(query);
  element("matches").hidden = !query;
  if (matches.length) {
    goToMatch(matches, index % matches.length);
  } else {
    element("matches").textContent = "Nothing has that id or name.";
    goTo(() => null);
  }
}

// Scroll so that the map and its status line are in sight, and if there is room, `above` too.
function scrollToMap(above) {
  above.scrollIntoView({ block: "nearest" });
  element("view").scrollIntoView({ block: "nearest" });
}

// Show a scene, go to the place that `find` names if it names one, and scroll there.
function followLink([key, number, find]) {
  const isNewStory = key !== null && key !== view.key;
  forgetFound();
  lastSearch.query = "";
  if (isNewStory) map.fitBounds(whole, AT_ONCE);
  if (key !== null) show(key, number);
  if (find) goTo((state) => placeOfLink(state, find));
  else if (view.scene.step) bringIntoSight(pointAt(view.scene.step.at));
  const steps = tables.find((table) => table.place === "with_its_story" && table.story === key);
  scrollToMap(isNewStory && steps ? steps.box : element("map-section"));
}

// Zoom about the pointer if Ctrl or Cmd is held, by at most one level for each event.
function zoomByWheel(event) {
  if (!event.ctrlKey && !event.metaKey) return;
  event.preventDefault();
  const change = Math.max(-1, Math.min(1, -event.deltaY * ZOOM_PER_WHEEL_PX));
  map.setZoomAround(map.mouseEventToLatLng(event), map.getZoom() + change, AT_ONCE);
}

function drawForPrint() {
  element("printed-map").replaceChildren(pictureOf(view));
}

// Connect the controls, the map and the page's links to what they do.
function listen() {
  element("story").onchange = ({ target }) => followLink([target.value, LAST_SCENE, ""]);
  element("scene").onchange = ({ target }) => showStep(Number(target.value));
  element("previous").onclick = () => stepBy(-1);
  element("next").onclick = () => stepBy(1);
  element("colour").onchange = () => show(view.key, view.number);
  element("fit").onclick = () => map.fitBounds(whole, AT_ONCE);
  element("search").addEventListener("keydown", ({ key }) => {
    if (key === "Enter") search();
  });
  element("map").addEventListener("wheel", zoomByWheel, { passive: false });
  document.addEventListener("follow", ({ detail }) => followLink(detail));
  addEventListener("beforeprint", drawForPrint);
  matchMedia("print").addEventListener("change", drawForPrint);
  map.on("moveend", () => {
    drawDots(view, dotLayer, map);
    const { lat, lng } = map.getCenter();
    remember("place", [lat, lng, map.getZoom()]);
  });
  map.on("mousemove click", describeUnderPointer);
  map.on("movestart mouseout", hideTooltip);
}

// Give [key, scene's number, mode] to open with: as the page was left, or else the first story's end.
function openingView() {
  if (remembered.shown) {
    const [key, number, mode] = remembered.shown;
    // The file may have been written anew since, with other stories.
    if (stories[key]?.scenes[number] && modes.includes(mode)) return remembered.shown;
  }
  const [firstKey] = grid.order;
  const { transfers } = states[stories[firstKey].scenes.at(LAST_SCENE).state];
  const usualMode = transfers.length ? "change" : "feeder";
  return [firstKey, LAST_SCENE, grid.colour_by in grid.scales ? grid.colour_by : usualMode];
}

function start() {
  const options = grid.order.map((key) => new Option(stories[key].title, key));
  element("story").replaceChildren(...options);
  element("story").hidden = options.length === 1;
  element("colour").replaceChildren(...modes.map((mode) => new Option(`Colour by ${mode}`, mode)));
  const [key, number, mode] = openingView();
  element("colour").value = mode;
  if (remembered.place) {
    const [lat, lng, zoom] = remembered.place;
    map.setView([lat, lng], zoom);
  } else {
    map.fitBounds(whole);
  }
  show(key, number);
  listen();
}

start();
