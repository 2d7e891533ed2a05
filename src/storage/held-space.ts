/**
 * Counts the replicas in one of this host's local pools against that pool. Each owner says once a second what its log uses, and
 * is told its share in return. So the host that has the space decides on it, with no need for Redis.
 */
import { join } from 'node:path';
import type { Environment } from '../io/environment.js';
import { listIfAny } from '../io/files.js';
import { epochNumberIn, segmentName, segmentNumbers } from '../log/layout.js';
import type { LogUse } from '../log/log-pool.js';
import { sum, type Grant } from '../rate/share.js';

/** A log whose owner has said nothing for this long counts with the size of its files. */
const REPORT_LASTS_MS = 5000;

export interface HeldLog extends LogUse {
  /** No disk that is open on this host has this log. */
  readonly isForOthers: boolean;
  /** When its owner last reported. It is not set for a log that was measured instead. */
  readonly reportedAtMs?: number;
}

export class HeldSpace {
  /** Both maps are by log id. */
  private readonly logs = new Map<string, HeldLog>();
  private grants = new Map<string, Grant | undefined>();

  /** @param directory holds a folder for each log */
  constructor(
    private readonly env: Pick<Environment, 'clock' | 'files'>,
    private readonly directory: string,
  ) {}

  /** The logs that take any space, or have an owner. */
  get all(): [logId: string, log: HeldLog][] {
    return [...this.logs].filter(([, log]) => log.heldBytes > 0 || log.reportedAtMs !== undefined);
  }

  get forOthers(): { copies: number; bytes: number } {
    const logs = this.all.flatMap(([, log]) => (log.isForOthers ? log : []));
    return { copies: logs.length, bytes: sum(logs, (log) => log.heldBytes) };
  }

  /** The ids of the logs that no owner reports on. */
  get unattended(): string[] {
    return [...this.logs].flatMap(([logId, log]) => (log.reportedAtMs === undefined ? logId : []));
  }

  report(logId: string, use: LogUse, isForOthers: boolean): Grant | undefined {
    this.logs.set(logId, { ...use, isForOthers, reportedAtMs: this.env.clock.nowMs() });
    return this.grants.get(logId);
  }

  /** Sets each log's share, which its owner learns at its next report. */
  allow(grants: Iterable<[logId: string, grant: Grant | undefined]>): void {
    this.grants = new Map(grants);
  }

  forget(logId: string): void {
    this.logs.delete(logId);
  }

  /** Forgets the logs that are gone, and measures those that have no owner, as after a restart of this host. */
  async look(): Promise<void> {
    const { clock, files } = this.env;
    const isReported = (logId: string): boolean =>
      clock.nowMs() - (this.logs.get(logId)?.reportedAtMs ?? -Infinity) < REPORT_LASTS_MS;
    const found = new Set((await listIfAny(files, this.directory)).filter((name) => /^[0-9a-f]{32}/.test(name)));
    for (const logId of this.logs.keys()) if (!found.has(logId) && !isReported(logId)) this.forget(logId);
    for (const logId of found) {
      const known = this.logs.get(logId);
      if (isReported(logId) || (known && known.reportedAtMs === undefined)) continue;
      const bytes = await this.measure(join(this.directory, logId));
      if (isReported(logId)) continue;
      this.logs.set(logId, { usedBytes: bytes, heldBytes: bytes, priority: 'normal', isForOthers: true });
    }
  }

  /** All the segments of an epoch have one size, but the last may have been left half made. */
  private async measure(log: string): Promise<number> {
    const { files } = this.env;
    let bytes = 0;
    for (const epoch of (await listIfAny(files, log)).filter((name) => epochNumberIn(name) !== undefined)) {
      const segments = segmentNumbers(await listIfAny(files, join(log, epoch)));
      if (segments.length === 0) continue;
      const file = await files.open(join(log, epoch, segmentName(segments[0]!)), 'read');
      bytes += segments.length * (await file.size().finally(() => file.close()));
    }
    return bytes;
  }
}
