"use strict";
// The form holds every choice. A change sends it to the server as a job, whose answer fills the panels one by one.

const start = JSON.parse(document.body.dataset.start);
const token = new URLSearchParams(location.search).get("token");
const byId = (id) => document.getElementById(id);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];

const PLANNING = ["demonstration", "plan"];
const NEXT = { data: ["model", "Next: the model"], model: ["answer", "Next: the answer"], answer: ["take", "Next: take it away"] };
const LOG_SLIDER_STEPS = 100;
// A control that moves lets the job in hand give its sentence, but waits no longer than this.
const PATIENCE_MS = 700;
const GONE = "The app's server does not answer. If it was ended, start jaxalt app again, and open its new address.";

let step = "data";
let jobNumber = 0;
let running = null;
let lastWork = {};
// These go with every job, until the server has put them into the controls.
let actions = [];
let controlsAreDue = false;
let waitingMove = null;
let isDragging = false;

// Talking to the server

async function post(path, query, body, more = {}) {
  const address = `${path}?${new URLSearchParams({ tab: start.tab, ...query })}`;
  const response = await fetch(address, { method: "POST", headers: { "x-jaxalt-token": token }, body, ...more });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

async function* messagesIn(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const lines = (rest + piece.value).split("\n");
    rest = lines.pop();
    yield* lines.map((line) => JSON.parse(line));
  }
}

function showTrouble(error) {
  const box = Object.assign(document.createElement("p"), { className: "warning" });
  box.textContent = error instanceof TypeError ? GONE : error.message;
  byId("trouble").replaceChildren(box);
}

function setBusy(status) {
  document.body.classList.toggle("busy", running !== null);
  byId("status").textContent = status;
  byId("seconds").textContent = "";
  byId("again").hidden = true;
  byId("cancel").hidden = running === null;
}

const formOfStep = () => byId(PLANNING.includes(step) ? `${step}-form` : "controls");
const resultsOfStep = () => all(".result").filter((panel) => !panel.closest("[hidden]"));
const piecesOf = (panel) => (panel.classList.contains("plots") ? [...panel.children] : [panel]);
const markStale = (panels) => panels.flatMap(piecesOf).forEach((piece) => piece.classList.add("stale"));

function clearStale() {
  for (const piece of resultsOfStep().flatMap(piecesOf).filter((each) => each.classList.contains("stale"))) {
    piece.classList.remove("stale");
    if (piece.classList.contains("result")) piece.replaceChildren();
    else piece.remove();
  }
}

async function work(more = {}) {
  const hasFile = actions.length > 0 || byId("controls").children.length > 0;
  if (!PLANNING.includes(step) && !hasFile) return stop("");
  running?.abort();
  clearTimeout(waitingMove);
  waitingMove = null;
  const mine = Object.assign(new AbortController(), { began: Date.now(), hasAnswered: false });
  running = mine;
  lastWork = more;
  const job = {
    tab: start.tab, number: ++jobNumber, step, fields: [...new FormData(formOfStep())],
    actions, keeps_controls: !controlsAreDue, ...more,
  };
  byId("trouble").replaceChildren();
  if (!more.download) markStale(resultsOfStep());
  setBusy("Working…");
  try {
    const response = await post("/work", {}, JSON.stringify(job), { signal: mine.signal });
    for await (const message of messagesIn(response)) {
      if (mine !== running) return;
      take(message);
    }
    if (mine === running) clearStale();
  } catch (error) {
    if (mine === running) showTrouble(error);
  }
  if (mine !== running) return;
  running = null;
  setBusy("");
  if (waitingMove) work();
}

function stop(status) {
  if (running) {
    running.abort();
    running = null;
    post("/cancel", {}, JSON.stringify({ tab: start.tab, number: ++jobNumber, step }), { keepalive: true }).catch(() => {});
  }
  clearTimeout(waitingMove);
  waitingMove = null;
  setBusy(status);
}

function changed(action) {
  if (action) actions.push(action);
  controlsAreDue = true;
  work();
}

function moved() {
  if (!running || running.hasAnswered) work();
  else waitingMove ??= setTimeout(work, PATIENCE_MS);
}

// Filling the page

function take(message) {
  // New controls would take a slider from under the hand. They stay due, and come with a later job.
  if (message.panel === "controls" && (isDragging || waitingMove)) return;
  if (message.status) byId("status").textContent = message.status;
  else if (message.file) saveFile(message.file, message.content);
  else if (message.slot !== undefined) fillSlot(byId(message.panel), message.slot, message.html);
  else fill(byId(message.panel), message.html);

  if (message.panel === "controls") {
    actions = [];
    controlsAreDue = false;
    all("nav button").forEach((button) => (button.disabled = false));
    all("[data-slider]").forEach(placeSlider);
    showStep();
  }
  if (message.panel === "answer") {
    running.hasAnswered = true;
    if (waitingMove) work();
  }
}

// What is open, what has the focus, and what is being typed all outlast the new content.
function fill(panel, html) {
  const opened = all("details[open][id]", panel).map((details) => details.id);
  const focused = panel.contains(document.activeElement) ? document.activeElement : null;
  const isTyping = focused?.dataset.typing;
  if (focused) focused.dataset.replaced = "yes";
  panel.innerHTML = html;
  panel.classList.remove("stale");
  opened.map(byId).filter(Boolean).forEach((details) => (details.open = true));
  if (!focused) return;
  showStep();
  const successor = (focused.id && byId(focused.id)) || panel;
  if (successor === panel) panel.tabIndex = -1;
  else if (isTyping) successor.replaceWith(focused);
  const target = focused.isConnected ? focused : successor;
  delete focused.dataset.replaced;
  target.focus({ preventScroll: true });
  if (target === successor && successor.setSelectionRange && focused.selectionStart !== null) {
    successor.setSelectionRange(focused.selectionStart, focused.selectionEnd);
  }
}

function fillSlot(panel, slot, html) {
  while (panel.children.length <= slot) panel.append(document.createElement("div"));
  fill(panel.children[slot], html);
}

function saveFile(name, content) {
  const bytes = Uint8Array.from(atob(content), (character) => character.charCodeAt(0));
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(new Blob([bytes])), download: name });
  link.click();
}

function showStep() {
  all("[data-for]").forEach((part) => (part.hidden = !part.dataset.for.split(" ").includes(step)));
  all("nav button").forEach((button) => (button.ariaCurrent = button.dataset.step === step ? "step" : null));
  const next = byId("controls").children.length > 0 && NEXT[step];
  byId("next").hidden = !next;
  if (next) [byId("next").firstChild.dataset.step, byId("next").firstChild.textContent] = next;
}

function goTo(next) {
  step = next;
  byId("trouble").replaceChildren();
  showStep();
  all("aside, article").forEach((part) => (part.scrollTop = 0));
  if (step === "plan") stop("");
  else work();
}

// The first of these fields that the form has. One such as "fix" is also found as "fix:shape".
function goToField(names) {
  const fields = all("#controls [name]");
  const matching = (name) => fields.filter((field) => field.name === name || field.name.startsWith(`${name}:`));
  const candidates = names.map(matching).find((found) => found.length) ?? [];
  const field = candidates.find((each) => each.name !== "fix:intercept") ?? candidates[0];
  if (!field) return;
  const home = field.closest("[data-for]").dataset.for;
  if (home !== step) goTo(home);
  field.closest("details")?.setAttribute("open", "");
  const target = field.type === "hidden" ? field.parentElement.querySelector("button") : field;
  target.focus();
  target.select?.();
}

// Sliders. Each stands beside the field that holds its value.

function placeSlider(slider) {
  const { low, high, step: size } = JSON.parse(slider.dataset.slider);
  const field = slider.nextElementSibling;
  const value = parseFloat(field.value || field.placeholder);
  if (size) Object.assign(slider, { min: low, max: high, step: size, value });
  else {
    const position = (LOG_SLIDER_STEPS * Math.log(value / low)) / Math.log(high / low);
    Object.assign(slider, { min: 0, max: LOG_SLIDER_STEPS, value: position || 0 });
  }
  slider.ariaValueText = field.value;
}

function slide(slider) {
  const { low, high, step: size } = JSON.parse(slider.dataset.slider);
  const onLogScale = () => Number((low * (high / low) ** (slider.value / LOG_SLIDER_STEPS)).toPrecision(2));
  slider.nextElementSibling.value = size ? slider.value : onLogScale();
  slider.ariaValueText = slider.nextElementSibling.value;
  moved();
}

// Files

async function upload(file, name) {
  if (file.size > start.limit) throw new Error(start.tooLarge);
  return (await post("/upload", { name }, file)).json();
}

function open(files) {
  step = "data";
  showStep();
  markStale(all(".result").filter((panel) => !PLANNING.includes(panel.closest("[data-for]").dataset.for)));
  changed({ opens: files });
}

async function openData(file, name) {
  const source = await upload(file, name);
  byId("example").value = "";
  open({ source });
}

function setFile(control, name) {
  control.querySelector("[type=hidden]").value = name;
  control.querySelector("[data-file-name]").textContent = name;
  control.querySelector("[data-remove]").hidden = !name;
  // A mission or a log takes the place of the constant use stress.
  const replacesUse = name && ["mission", "use_profile"].includes(control.querySelector("[type=hidden]").name);
  formChanged(replacesUse ? { changes: [{ option: "use" }] } : undefined);
}

async function chosen(input) {
  const [file] = input.files;
  input.value = "";
  if (!file) return;
  if (input.id === "file") await openData(file, file.name);
  else setFile(input.parentElement, await upload(file, file.name));
}

// Events

function formChanged(action) {
  if (step === "plan") markStale([byId("plan")]);
  else if (step === "demonstration") work();
  else changed(action);
}

async function onChange({ target }) {
  if (target.dataset.replaced) return;
  delete target.dataset.typing;
  if (target.dataset.upload) await chosen(target);
  else if (target.id === "example") {
    if (target.value) open(await (await post("/example", { name: target.value })).json());
  } else if (target.dataset.column) {
    changed({ role: { column: target.dataset.column, role: target.value, was: target.dataset.was } });
  } else if ("live" in target.dataset) {
    placeSlider(target.previousElementSibling);
    work();
  } else if (target.name) formChanged();
}

async function onClick({ target }) {
  const button = target.closest("button");
  if (!button) return;
  const told = button.dataset;
  if (told.step) goTo(told.step);
  else if (told.action) changed(JSON.parse(told.action));
  else if (told.fields) goToField(JSON.parse(told.fields));
  else if (told.download) work({ download: told.download });
  else if (told.file) saveFile(told.file, told.content);
  else if (told.copy) await navigator.clipboard.writeText(byId(told.copy).textContent).then(() => (button.textContent = "Copied"));
  else if ("choose" in told) button.nextElementSibling.click();
  else if ("remove" in told) setFile(button.parentElement, "");
  else if (button.id === "paste") await openData(new Blob([byId("cells").value]), "pasted.csv");
  else if (button.id === "evaluate" || button.id === "optimize") work({ optimize: button.id === "optimize" });
  else if (button.id === "again") work(lastWork);
  else if (button.id === "cancel") {
    stop("Cancelled.");
    byId("again").hidden = false;
    byId("again").focus();
  }
}

function onInput({ target }) {
  if (target.dataset.slider) slide(target);
  else if (target.matches("input[type=text], textarea")) target.dataset.typing = "yes";
}

async function onDrop(event) {
  document.body.classList.remove("dropping");
  const [file] = event.dataTransfer.files;
  if (!file) return;
  event.preventDefault();
  await openData(file, file.name);
}

const reporting = (handler) => (event) => handler(event).catch(showTrouble);
document.addEventListener("change", reporting(onChange));
document.addEventListener("click", reporting(onClick));
document.addEventListener("drop", reporting(onDrop));
document.addEventListener("input", onInput);
document.addEventListener("pointerdown", ({ target }) => (isDragging = Boolean(target.dataset.slider)));
for (const ending of ["pointerup", "pointercancel"]) {
  document.addEventListener(ending, () => {
    const wasDragging = isDragging;
    isDragging = false;
    if (wasDragging && controlsAreDue) work();
  });
}
document.addEventListener("submit", (event) => event.preventDefault());
// A field that was put back in its place while being typed in gets no event of change.
document.addEventListener("focusout", (event) => event.target.dataset?.typing && reporting(onChange)(event));
document.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && event.target.matches("input[data-typing]")) reporting(onChange)(event);
});
document.addEventListener("dragover", (event) => {
  event.preventDefault();
  document.body.classList.add("dropping");
});
document.addEventListener("dragleave", () => document.body.classList.remove("dropping"));
addEventListener("pagehide", () => stop(""));

setInterval(() => {
  const seconds = running ? Math.floor((Date.now() - running.began) / 1000) : 0;
  byId("seconds").textContent = seconds > 1 ? `${seconds} s` : "";
}, 500);

showStep();
if (start.opens.source) open(start.opens);
