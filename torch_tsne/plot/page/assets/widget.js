// The notebook widget: the page in a frame of its own, which passes the selection to and from host.js in that page.

function render({ model, el }) {
  el.innerHTML = model.get("_frame"); // notebook.html, in which the page is one escaped attribute
  const frame = el.querySelector("iframe");

  function send() {
    const { buffer, byteOffset, byteLength } = model.get("selection");
    const selection = new Uint32Array(buffer.slice(byteOffset, byteOffset + byteLength));
    frame.contentWindow?.postMessage({ selection }, "*");
  }

  function receive({ source, data }) {
    if (source !== frame.contentWindow) return;
    if (data.isReady) return send(); // also after the notebook has moved the frame, which loads it again
    model.off("change:selection", send);
    model.set("selection", new DataView(data.selection.buffer));
    model.on("change:selection", send);
    model.save_changes();
  }

  model.on("change:selection", send);
  addEventListener("message", receive);
  return () => {
    model.off("change:selection", send);
    removeEventListener("message", receive);
  };
}

export default { render };
