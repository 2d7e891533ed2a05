/** The `balance` section, which a configuration and a scenario share. */
import type { BalanceSettings } from '../../placement/hosts.js';
import { UsageError } from '../../util/errors.js';
import { parseTimeSpan, wholeNumber } from '../../util/units.js';
import { parsePercent } from './placement-settings.js';
import { scalar, section, yesOrNo } from './schema.js';

const MOST_MOVES = 16;

export const balanceSchema = section({
  auto: yesOrNo.default(false),
  every: scalar(parseInterval).default(60_000),
  threshold: scalar(parseThreshold).default(20),
  moves: scalar(wholeNumber(1, MOST_MOVES)).default(2),
  slowLatency: scalar(parseTimeSpan).default(1000),
  shareDestaging: yesOrNo.default(true),
}).transform(({ auto, every, threshold, moves, slowLatency, shareDestaging }): BalanceSettings => ({
  isAutomatic: auto,
  everyMs: every,
  threshold,
  mostMoves: moves,
  slowMs: slowLatency,
  sharesDestaging: shareDestaging,
}));

function parseInterval(text: string): number {
  const spanMs = parseTimeSpan(text);
  if (spanMs >= 1000) return spanMs;
  throw new UsageError('It must be at least 1s.');
}

function parseThreshold(text: string): number {
  const percent = parsePercent(text);
  if (percent >= 5) return percent;
  throw new UsageError('It must be at least 5%, or random changes in load would move disks.');
}
