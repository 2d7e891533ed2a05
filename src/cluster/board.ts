import type { Clock } from '../util/clock.js';
import type { Figures, MessageOf, Usage } from './messages.js';

/** Plans carry the figures this often, and also as soon as a count of streams or a speed has changed. */
const RESEND_MS = 5000;
const USAGE_EXPIRES_MS = 3 * RESEND_MS;
export const SPEED_EXPIRES_MS = 3 * 3_600_000;

type Use = Usage[string];
export const NO_USE: Use = { streams: 0, logBytes: 0, cacheBytes: 0 };

/**
 * What this host has heard from the coordinator about the pools and datastores: how much the other hosts use them, and
 * their measured speeds. Keys look like `pool/ssd`. A measurement carries its age and not its time, because the hosts'
 * clocks differ.
 */
export class UsageBoard {
  private others = { usage: {} as Usage, atMs: -Infinity };
  private readonly speeds = new Map<string, { bytesPerSecond: number; atMs: number }>();
  private shared = { state: '', atMs: -Infinity };

  constructor(private readonly clock: Clock) {}

  useByOthers(key: string): Use {
    return (this.clock.nowMs() - this.others.atMs < USAGE_EXPIRES_MS && this.others.usage[key]) || NO_USE;
  }

  speedOf(key: string): Figures['speeds'][string] | undefined {
    const { bytesPerSecond = 0, atMs = -Infinity } = this.speeds.get(key) ?? {};
    const ageMs = Math.round(this.clock.nowMs() - atMs);
    return ageMs < SPEED_EXPIRES_MS ? { bytesPerSecond, ageMs } : undefined;
  }

  /** Stores a measurement, unless a newer one is known. */
  enterSpeed(key: string, bytesPerSecond: number, ageMs = 0): void {
    const known = this.speedOf(key);
    // The coordinator receives its own figures back in its plan. That must not make a measurement look newer.
    if (known && (known.ageMs < ageMs || (ageMs > 0 && known.bytesPerSecond === bytesPerSecond))) return;
    this.speeds.set(key, { bytesPerSecond, atMs: this.clock.nowMs() - ageMs });
  }

  learn({ others, speeds }: Figures): void {
    this.others = { usage: others, atMs: this.clock.nowMs() };
    for (const [key, { bytesPerSecond, ageMs }] of Object.entries(speeds)) this.enterSpeed(key, bytesPerSecond, ageMs);
  }

  /** On the coordinator: returns the figures to send to each of these hosts, or nothing if they are up to date. */
  share(present: readonly MessageOf<'report'>[]): Figures[] | undefined {
    const nowMs = this.clock.nowMs();
    const state = [
      ...present.map(({ card, report }) => card.run + streamsOf(report.usage)),
      ...[...this.speeds.values()].map((it) => it.bytesPerSecond),
    ].join();
    if (state === this.shared.state && nowMs - this.shared.atMs < RESEND_MS) return undefined;
    this.shared = { state, atMs: nowMs };

    const speeds: Figures['speeds'] = {};
    for (const key of this.speeds.keys()) {
      const speed = this.speedOf(key);
      if (speed) speeds[key] = speed;
    }
    const usages = present.map(({ report }) => report.usage ?? {});
    const total = usages.reduce((all, usage) => combine(all, usage, 1), {});
    return usages.map((own) => ({ others: combine(total, own, -1), speeds }));
  }
}

/** A fingerprint of a host's streams. When it changes, the other hosts are told at once. */
export function streamsOf(usage: Usage = {}): string {
  return Object.entries(usage).reduce((text, [key, { streams }]) => (streams ? `${text} ${key}=${streams}` : text), '');
}

/** Adds to one entry of a usage, in place. */
export function addUse(usage: Usage, key: string, { streams = 0, logBytes = 0, cacheBytes = 0 }, sign = 1): void {
  const use = usage[key] ?? NO_USE;
  usage[key] = {
    streams: use.streams + sign * streams,
    logBytes: use.logBytes + sign * logBytes,
    cacheBytes: use.cacheBytes + sign * cacheBytes,
  };
}

function combine(all: Usage, usage: Usage, sign: 1 | -1): Usage {
  const result = { ...all };
  for (const [key, use] of Object.entries(usage)) addUse(result, key, use, sign);
  return result;
}
