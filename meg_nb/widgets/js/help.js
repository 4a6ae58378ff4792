// A line that says what the control under the mouse, or with the focus, does.

const USUAL = "Point at a control, or reach it with Tab, to see what it does.";
const CONTROLS = "button, select, input, .meg-control, .lm-TabBar-tab";
const DOUBLE_CLICK = 300; // ms

async function helpFor(target, root, model) {
  const control = target.closest(".meg-control");
  const own = target.closest("[data-help], [title]:not([title=''])");
  const source = root.contains(own) ? own : control?.querySelector("[title]:not([title=''])");
  if (source) return source.dataset.help ?? source.title;
  const id = control?.className.match(/meg-model-(\w+)/)?.[1];
  return (await other(model, id))?.get("tooltip");
}

// The top and bottom of what shows of the page: a notebook scrolls inside the window.
function visibleSpan(el) {
  let [top, bottom] = [0, window.innerHeight];
  for (let box = el.parentElement; box; box = box.parentElement) {
    if (box.scrollHeight <= box.clientHeight + 1) continue;
    if (!/auto|scroll/.test(getComputedStyle(box).overflowY)) continue;
    const rect = box.getBoundingClientRect();
    [top, bottom] = [Math.max(top, rect.top), Math.min(bottom, rect.bottom)];
  }
  return [top, bottom];
}

// How far to raise a line that is out of sight: to the lowest place where it covers no control.
function rise(el, root) {
  const own = el.getBoundingClientRect(), [top, bottom] = visibleSpan(el);
  if (own.bottom <= bottom) return 0;
  const controls = [...root.querySelectorAll(CONTROLS)].map((one) => one.getBoundingClientRect());
  let foot = bottom;
  for (const box of controls.filter((box) => box.height).sort((a, b) => b.top - a.top)) {
    if (box.top < foot && box.bottom > foot - own.height) foot = box.top;
  }
  return foot - own.height < top ? 0 : own.bottom - foot;
}

class Help {
  constructor(model, el, _, listeners) {
    const line = worded("div", USUAL, el);
    const rootOf = ({ target }) => {
      const root = el.closest(".meg-nb");
      return target instanceof Element && root?.contains(target) ? root : null;
    };
    let latest;
    const tell = async (event) => {
      latest = event;
      const root = rootOf(event), text = root && (await helpFor(event.target, root, model));
      if (event !== latest) return;
      if (line.textContent !== (text || USUAL)) line.textContent = text || USUAL;
      line.style.transform = text ? `translateY(${-rise(el, root)}px)` : "";
    };
    for (const name of ["pointerover", "focusin"]) listeners.dom(document, name, tell);
    // After either, the controls may be elsewhere.
    for (const name of ["scroll", "click"]) {
      listeners.dom(document, name, () => (line.style.transform = ""), true);
    }
    // A double click is one press of a button whose second press would undo or remove more.
    let last = {};
    listeners.dom(document, "click", (event) => {
      const button = rootOf(event) && event.target.closest(".meg-once");
      if (!button) return;
      const isSoon = button === last.button && event.timeStamp - last.time < DOUBLE_CLICK;
      if (event.detail > 1 || isSoon) event.stopImmediatePropagation();
      else last = { button, time: event.timeStamp };
    }, true);
    // JupyterLab would take the arrows to change cell, and letters to cut or add cells.
    listeners.dom(window, "keydown", (event) => {
      const isNotebooks = event.ctrlKey || event.metaKey || event.key === "Escape" ||
        (event.shiftKey && event.key === "Enter");
      rootOf(event)?.toggleAttribute("data-lm-suppress-shortcuts", !isNotebooks);
    }, true);
  }
}

export default widget(Help);
