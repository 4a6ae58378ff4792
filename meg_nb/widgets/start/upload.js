// The kernel asks for one piece at a time, since Jupyter drops messages over 10 MB.
function render({ model, el }) {
  let files = [];
  const progress = Object.assign(document.createElement("progress"), { hidden: true });
  progress.setAttribute("aria-label", "Upload");

  function picker(label, tip, folder) {
    const input = Object.assign(document.createElement("input"), {
      type: "file", multiple: true, hidden: true, webkitdirectory: folder,
    });
    const button = Object.assign(document.createElement("button"), {
      textContent: label, title: tip, className: "jupyter-button widget-button",
    });
    button.onclick = () => input.click();
    input.onchange = () => {
      // A system's own hidden files, such as .DS_Store, are no part of a recording.
      files = [...input.files].filter((file) => !folder || !file.name.startsWith("."));
      input.value = "";
      const offer = files.map((f) => ({ name: f.webkitRelativePath || f.name, size: f.size }));
      if (offer.length) model.send({ offer });
    };
    return [button, input];
  }

  async function answer(message) {
    progress.hidden = !("file" in message);
    if (progress.hidden) files = [];
    const file = files[message.file];
    if (!file) return;
    progress.value = message.done;
    try {
      const piece = await file.slice(message.start, message.stop).arrayBuffer();
      model.send({ piece: message.ticket }, undefined, [piece]);
    } catch (error) {
      model.send({ unreadable: file.name });
    }
  }

  model.on("msg:custom", answer);
  el.classList.add("meg-upload");
  el.append(
    ...picker("Upload files…", "Copy files from this computer to where Python runs.", false),
    ...picker("Upload a folder…", "For a recording that is a folder, such as CTF's .ds.", true),
    progress,
  );
  return () => model.off("msg:custom", answer);
}

export default { render };
