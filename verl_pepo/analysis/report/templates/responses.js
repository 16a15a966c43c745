"use strict";
// Questions and responses reach the page through textContent only.
const byId = (id) => document.getElementById(id);
const { questions, scales } = JSON.parse(byId("view").textContent);
const controls = byId("controls");
const tip = byId("tip");

const QUESTIONS_AT_A_TIME = 10;
const NAMES = { similarity: "VS", entropy: "Entropy", weight: "Weight" };
const VERDICTS = { true: ["right", "✓ Right"], false: ["wrong", "✗ Wrong"], null: ["ungraded", "Not graded"] };
// From the Okabe-Ito palette. Black text is legible on each at full strength.
const BLUE = "66 160 225", ORANGE = "230 159 0", PURPLE = "204 121 167";

const tokens = new WeakMap(); // a span -> its response, the range of the response's tokens that it spells, and its figures
let matching = [];
let current = null;
let compared = []; // the figures that show a value for the current token

function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

function colour(signal, value) {
  const [low, high] = scales[signal];
  const tint = (rgb, share) => `rgb(${rgb} / ${Math.min(Math.max(share || 0, 0), 1).toFixed(3)})`;
  if (signal !== "weight") return tint(signal === "entropy" ? PURPLE : BLUE, (value - low) / (high - low));
  return value < 1 ? tint(BLUE, (1 - value) / (1 - low)) : tint(ORANGE, (value - 1) / (high - 1));
}

function valuesOf(span, signal) {
  const { response, start, stop } = tokens.get(span);
  return response[signal].slice(start, stop);
}

function isBlind(span) {
  const { response, start } = tokens.get(span);
  return start < response.blind;
}

function shade() {
  const signal = controls.signal.value;
  for (const span of document.querySelectorAll(".token")) {
    const values = valuesOf(span, signal);
    const blank = values.includes(null) || (signal === "similarity" && isBlind(span));
    span.style.backgroundColor = blank ? "" : colour(signal, values.reduce((a, b) => a + b) / values.length);
  }
  const [low, high] = scales[signal];
  const stops = [low, signal === "weight" ? 1 : (low + high) / 2, high].map((value) => colour(signal, value));
  byId("ramp").style.backgroundImage = `linear-gradient(to right, ${stops})`;
  byId("ramp").textContent = signal === "weight" ? "1" : "";
  byId("low").textContent = `${NAMES[signal]} ${low ? "≤ " : ""}${+low.toPrecision(3)}`;
  byId("high").textContent = `≥ ${+high.toPrecision(3)}`;
}

function figure(visual) {
  const name = visual.video ? `${visual.video}, ${visual.label.toLowerCase()} at ${visual.seconds} s` : visual.label;
  const images = element("span", "images");
  images.append(...visual.urls.map((src) => Object.assign(new Image(), { src, alt: name })));
  const caption = element("figcaption", "");
  caption.append(element("span", "", visual.label), element("span", "value"));
  const block = Object.assign(element("figure", "visual"), { title: name });
  block.append(images, element("span", "bar"), caption);
  return block;
}

function toolBlock({ size, parts }, figures) {
  const block = element("div", "tool");
  block.append(element("div", "tool-name", `From a tool · ${size} tokens without weight`));
  for (const part of parts) {
    if (part.urls) figures.push(figure(part));
    block.append(part.urls ? figures.at(-1) : part.trim());
  }
  return block;
}

function responseBlock(response, promptFigures) {
  const [verdict, label] = VERDICTS[response.correct];
  const heading = element("div", "muted");
  heading.append(element("b", verdict, label), ` · ${response.entropy.length} tokens · ${response.note}`);
  const text = Object.assign(element("div", "text"), { tabIndex: 0, dir: "auto" });
  const figures = [...promptFigures];
  let start = 0, skipped = 0;
  for (let at = 0; at <= response.texts.length; at++) {
    if (response.tools[at]) {
      text.append(toolBlock(response.tools[at], figures));
      skipped += response.tools[at].size;
    }
    if (at === response.texts.length) break;
    const kind = response.special.includes(at) ? "token special" : "token";
    const span = element("span", kind, response.texts[at].replaceAll("\n", "↵\n"));
    const stop = start + (response.sizes[at] ?? 1);
    tokens.set(span, { response, start, stop, skipped, figures });
    text.append(span);
    start = stop;
  }
  const block = element("div", "response");
  block.append(heading, text);
  return block;
}

function card(question) {
  const figures = question.images.map(figure);
  const prompt = element("div", "prompt");
  question.images.forEach(({ video, urls }, at) => {
    if (video && video !== question.images[at - 1]?.video) {
      prompt.append(element("div", "muted", video), element("div", urls.length > 1 ? "strip pairs" : "strip"));
    }
    (video ? prompt.lastElementChild : prompt).append(figures[at]);
  });
  prompt.append(
    Object.assign(element("p", "question", question.text), { dir: "auto" }),
    element("p", "muted", question.label),
  );
  if (!figures.length) prompt.append(element("p", "muted", "The question has no image, and VS needs one before the token."));
  const responses = element("div", "responses");
  responses.append(...question.responses.map((response) => responseBlock(response, figures)));
  const article = element("article", "card");
  article.classList.toggle("single", figures.length === 1 && !question.responses.some((response) => response.closest));
  article.append(prompt, responses);
  return article;
}

function showMore() {
  const list = byId("questions");
  const shown = list.childElementCount;
  list.append(...matching.slice(shown, shown + QUESTIONS_AT_A_TIME).map(card));
  byId("more").hidden = list.childElementCount === matching.length;
  shade();
}

function filter() {
  const wanted = controls.verdict.value;
  const keep = (response) => wanted === "all" || VERDICTS[response.correct][0] === wanted;
  matching = questions
    .map((question) => ({ ...question, responses: question.responses.filter(keep) }))
    .filter((question) => question.responses.length);
  const count = matching.reduce((sum, question) => sum + question.responses.length, 0);
  const kind = wanted === "all" ? "" : `${wanted} `;
  byId("count").textContent = count
    ? `${count} ${kind}${count === 1 ? "response" : "responses"} to ${matching.length} question${matching.length === 1 ? "" : "s"}`
    : `There are no ${kind}responses on this page.`;
  byId("questions").replaceChildren();
  point(null);
  showMore();
}

// Writes a token's VS under each image and frame before it, and returns what the tip says of the closest.
function compare(span) {
  for (const block of compared) {
    block.classList.remove("closest");
    block.style.removeProperty("--share");
    block.querySelector(".value").textContent = "";
  }
  const { response, stop, figures } = tokens.get(span) ?? {};
  const [order, values] = response?.closest?.[stop - 1] ?? [[], []]; // of a split character, its last token
  compared = order.map((at) => figures[at]);
  if (!compared.length) return [];
  const [high, low] = [values[0], values.at(-1)];
  compared.forEach((block, rank) => {
    block.style.setProperty("--share", high > low ? 0.1 + (0.9 * (values[rank] - low)) / (high - low) : 1);
    block.querySelector(".value").textContent = values[rank];
  });
  const [closest] = compared;
  closest.classList.add("closest");
  const strip = closest.closest(".strip");
  if (strip) strip.scrollTop = closest.offsetTop - (strip.clientHeight - closest.offsetHeight) / 2;
  return [`\nClosest: ${closest.title} (VS ${high})`, closest.querySelector(".images").cloneNode(true)];
}

function point(span) {
  current?.classList.remove("current");
  current = tokens.has(span) ? span : null;
  tip.hidden = !current;
  const closest = compare(current);
  if (!current) return;
  current.classList.add("current");
  const { start, stop, skipped } = tokens.get(span);
  const line = (signal) =>
    signal === "similarity" && isBlind(span)
      ? "No VS: no image comes before it"
      : `${NAMES[signal]} ${valuesOf(span, signal).map((value) => value ?? "not finite").join(", ")}`;
  const place = stop - start > 1 ? `Tokens ${skipped + start} to ${skipped + stop - 1}` : `Token ${skipped + start}`;
  const lines = [`${place}: “${span.textContent.replaceAll("\n", "")}”`, ...Object.keys(NAMES).map(line)];
  tip.replaceChildren(lines.join("\n"), ...closest);
  const box = span.getClientRects()[0] ?? span.getBoundingClientRect();
  const left = Math.min(box.left, document.documentElement.clientWidth - tip.offsetWidth - 8);
  const fitsBelow = box.bottom + tip.offsetHeight + 8 < innerHeight;
  tip.style.left = `${scrollX + Math.max(left, 8)}px`;
  tip.style.top = `${scrollY + (fitsBelow ? box.bottom + 6 : box.top - tip.offsetHeight - 6)}px`;
}

function step(event) {
  const side = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (event.key === "Escape") point(null);
  if (!side || event.altKey || !event.target.matches(".text")) return;
  event.preventDefault();
  const spans = [...event.target.querySelectorAll(".token")];
  const next = spans.includes(current) ? (spans[spans.indexOf(current) + side] ?? current) : spans[0];
  next?.scrollIntoView({ block: "nearest" });
  point(next);
}

controls.addEventListener("change", (event) => (event.target.name === "signal" ? shade() : filter()));
byId("more").addEventListener("click", showMore);
// A token stays chosen while the pointer goes to its card's images, so that a long strip can be scrolled.
const stays = (target) => compared.length && !tokens.has(target) && current.closest(".card").contains(target);
document.addEventListener("mouseover", ({ target }) => stays(target) || point(target));
document.addEventListener("click", ({ target }) => point(target));
document.addEventListener("keydown", step);
document.addEventListener("focusin", ({ target }) => {
  if (!target.contains(current)) point(target.matches(".text") ? target.querySelector(".token") : null);
});
filter();
