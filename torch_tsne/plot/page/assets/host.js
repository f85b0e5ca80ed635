// The selection, shared with widget.js in the notebook around this page. In a file of its own, nobody listens.

let hostsSelection = null;

addEventListener("message", ({ source, data: message }) => {
  if (source !== parent || !(message?.selection instanceof Uint32Array)) return;
  hostsSelection = message.selection.length ? message.selection : null;
  change({ selection: hostsSelection });
});

whenChanged(["selection"], () => {
  if (state.selection === hostsSelection) return;
  hostsSelection = state.selection;
  if (parent !== window) parent.postMessage({ selection: Uint32Array.from(state.selection ?? []) }, "*");
});

if (parent !== window) parent.postMessage({ isReady: true }, "*");
