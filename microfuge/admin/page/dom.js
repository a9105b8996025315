// Children are nodes or text. Nothing is ever taken for markup.

export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}
