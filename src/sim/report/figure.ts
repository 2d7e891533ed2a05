/** Lays a legend and panels out as one standalone SVG. Plot's own legends are HTML, which an image cannot hold. */
import * as Plot from '@observablehq/plot';
import { DOMImplementation, XMLSerializer, type Element } from '@xmldom/xmldom';
import type { Axis } from './axes.js';

export type Style = Pick<Plot.MarkOptions, 'strokeDasharray'> & {
  readonly fill?: string;
  readonly stroke?: string;
  readonly strokeWidth?: number;
  readonly symbol?: Plot.SymbolName;
};

/** An entry of the legend: a dot if the style has a symbol, else a patch if it has a fill, else a line. */
export type Key = readonly [label: string, style: Style];

export interface Panel {
  readonly caption: string;
  readonly height: number;
  readonly x: Axis;
  readonly y: Axis;
  readonly marks: Plot.Markish[];
}

const SVG = 'http://www.w3.org/2000/svg';
const FONT_SIZE = 12;
/** There is no font to measure text with, so this is a generous estimate. */
const LETTER_WIDTH = 6.4;
const KEY = { sampleWidth: 24, gap: 6, height: 20 };
const EDGE = 8;

export function renderFigure(title: string, width: number, keys: readonly Key[], panels: readonly Panel[]): string {
  const document = new DOMImplementation().createDocument(SVG, 'svg');
  const append = (parent: Element, name: string, attributes = {}): Element =>
    parent.appendChild(setAttributes(document.createElementNS(SVG, name), attributes)) as Element;
  const figure = document.documentElement!;
  append(figure, 'title').textContent = title;
  append(figure, 'rect', { width: '100%', height: '100%', fill: 'white' });

  let height = EDGE;
  for (const options of [legendOptions(keys, width), ...panels.map(panelOptions)]) {
    const plot = Plot.plot({ ...options, width, document }) as Element;
    const group = append(figure, 'g', { transform: `translate(0,${height})` });
    for (const mark of Array.from(plot.childNodes)) if (mark.nodeName !== 'style') group.appendChild(mark);
    height += options.height!;
  }
  for (const path of Array.from(figure.getElementsByTagName('path'))) {
    // A tenth of a pixel is enough, and keeps the file small.
    path.setAttribute('d', (path.getAttribute('d') ?? '').replace(/(\.\d)\d+/g, '$1'));
  }
  setAttributes(figure, {
    role: 'img',
    width,
    height,
    viewBox: `0 0 ${width} ${height}`,
    color: '#222',
    fill: 'currentColor',
    'font-family': 'Helvetica, Arial, sans-serif',
    'font-size': FONT_SIZE,
    'text-anchor': 'middle',
  });
  return new XMLSerializer().serializeToString(figure);
}

function setAttributes(element: Element, attributes: Record<string, string | number>): Element {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  return element;
}

function panelOptions({ caption, height, x, y, marks }: Panel): Plot.PlotOptions {
  const marginLeft = 78;
  const corner = { frameAnchor: 'top-left', dx: EDGE - marginLeft, dy: -22 } as const;
  return {
    height,
    marginTop: 32,
    marginRight: 20,
    marginBottom: 40,
    marginLeft,
    x: { ...x, labelAnchor: 'center', labelArrow: 'none', labelOffset: 35 },
    y: { ...y, label: null, tickSize: 0 },
    marks: [
      marks,
      Plot.gridY({ ticks: y.ticks }),
      Plot.frame({ anchor: 'bottom' }),
      Plot.text([caption], { ...corner, fontWeight: 'bold' }),
    ],
  };
}

function legendOptions(keys: readonly Key[], width: number): Plot.PlotOptions {
  const marks: Plot.Markish[] = [];
  let [x, y] = [EDGE, KEY.height / 2];
  for (const [label, style] of keys) {
    const keyWidth = KEY.sampleWidth + KEY.gap + label.length * LETTER_WIDTH;
    if (x > EDGE && x + keyWidth > width) [x, y] = [EDGE, y + KEY.height];
    marks.push(sample(style, x, y), Plot.text([label], { x: x + KEY.sampleWidth + KEY.gap, y, textAnchor: 'start' }));
    x += keyWidth + 3 * KEY.gap;
  }
  return { height: y + KEY.height / 2, margin: 0, axis: null, x: { type: 'identity' }, y: { type: 'identity' }, marks };
}

function sample(style: Style, x: number, y: number): Plot.Markish {
  const x2 = x + KEY.sampleWidth;
  if (style.symbol) return Plot.dot([[(x + x2) / 2, y]], { ...style, r: 5 });
  if (style.fill) return Plot.rect([0], { ...style, x1: x, x2, y1: y - 6, y2: y + 6 });
  return Plot.ruleY([y], { ...style, x1: x, x2 });
}
