/** Scales whose ticks are round in binary sizes and in clock time, which Plot's decimal ones are not. */
import type { ScaleOptions } from '@observablehq/plot';

export type Axis = ScaleOptions & { readonly domain: readonly [number, number] };
type Format = (value: number) => string;

const TIME_UNITS = [
  { name: 'days', seconds: 86_400 },
  { name: 'hours', seconds: 3600 },
  { name: 'minutes', seconds: 60 },
];
const SECONDS = { name: 'seconds', seconds: 1 };

export function timeAxis(endSeconds: number): Axis {
  const unit = TIME_UNITS.find(({ seconds }) => endSeconds >= 3 * seconds) ?? SECONDS;
  const end = endSeconds / unit.seconds;
  const decade = 10 ** Math.floor(Math.log10(end / 8));
  const spacing = [1, 2, 5, 10].find((factor) => factor * decade * 8 >= end)! * decade;
  return {
    domain: [0, endSeconds],
    ticks: multiples(spacing * unit.seconds, endSeconds),
    tickFormat: (seconds: number) => String(Number((seconds / unit.seconds).toPrecision(6))),
    label: `Time, in ${unit.name}`,
  };
}

export function bytesAxis(most: number, format: Format): Axis {
  const top = Math.max(most * 1.08, 1);
  const spacing = Math.max(2 ** Math.ceil(Math.log2(top / 6)), 1);
  return { domain: [0, top], ticks: multiples(spacing, top), tickFormat: format };
}

export function logBytesAxis(values: readonly number[], format: Format, mostTicks: number): Axis {
  const powers = values.map((value) => Math.log2(Math.max(value, 1)));
  const low = Math.floor(Math.min(...powers));
  const high = Math.max(...powers, low + 1);
  const stride = Math.ceil((Math.floor(high) - low + 1) / mostTicks);
  const padding = (high - low) / 16;
  return {
    type: 'log',
    base: 2,
    domain: [2 ** (low - padding), 2 ** (high + padding)],
    clamp: true,
    ticks: multiples(stride, high - low).map((power) => 2 ** (low + power)),
    tickFormat: format,
  };
}

function multiples(spacing: number, most: number): number[] {
  return Array.from({ length: Math.floor(most / spacing) + 1 }, (_, index) => index * spacing);
}
