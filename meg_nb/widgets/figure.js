// Stands in for Plotly's widget script, which anywidget would load anew for every figure. If a
// load takes over two seconds, anywidget ignores all later updates, and the figure goes stale.

async function plotlyModule(model) {
  const id = model.get("_script_id");
  const modules = (globalThis.megNbPlotly ??= {});
  modules[id] ??= model.widget_manager.get_model(id).then((holder) => {
    const script = new Blob([holder.get("value")], { type: "text/javascript" });
    return import(URL.createObjectURL(script));
  });
  return modules[id];
}

export default () => {
  let modelContext, ready;

  async function start() {
    const { default: exported } = await plotlyModule(modelContext.model);
    const widget = typeof exported === "function" ? await exported() : exported;
    await widget.initialize?.(modelContext);
    return widget;
  }

  return {
    initialize(context) {
      modelContext = context;
    },
    async render(context) {
      return (await (ready ??= start())).render(context);
    },
  };
};
