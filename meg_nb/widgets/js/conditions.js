// Each kind of event, with a tick, its count, and a box for its name.

const NAME_TIP = "A name for this condition. Events with the same name become one condition, " +
  "and tone/left and tone/right can later be chosen together, as tone.";

class Conditions {
  constructor(model, el, _, listeners) {
    const show = () => {
      el.replaceChildren();
      const head = element("div", "meg-tools", el), list = element("div", "meg-events", el);
      const chosen = new Set(model.get("chosen")), names = new Map(Object.entries(model.get("names")));
      const rows = model.get("counts").map(([event, count]) => {
        const row = element("div", "", list);
        const label = element("label", "", row, { title: "Cut trials around these events." });
        const tick = element("input", "", label, { type: "checkbox", "aria-label": `Use ${event}` });
        tick.checked = chosen.has(event);
        worded("b", event, label);
        worded("span", `${count} ×`, label);
        const name = element("input", "", row, {
          type: "text", placeholder: "name", title: NAME_TIP, "aria-label": `Name of ${event}`,
        });
        name.value = names.get(event) ?? "";
        return { event, tick, name };
      });
      const tell = () => model.send({
        chosen: rows.filter(({ tick }) => tick.checked).map(({ event }) => event),
        names: Object.fromEntries(rows.map(({ event, name }) => [event, name.value])),
      });
      list.oninput = tell;
      worded("small", "Conditions", head);
      for (const [text, checked] of [["All", true], ["None", false]]) {
        worded("button", text, head, { title: `Tick ${text.toLowerCase()} of them.` }).onclick = () => {
          for (const { tick } of rows) tick.checked = checked;
          tell();
        };
      }
    };
    listeners.model(model, "change:counts", show);
    show();
  }
}

export default widget(Conditions);
