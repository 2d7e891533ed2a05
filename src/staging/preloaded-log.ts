import type { Environment } from '../io/environment.js';
import type { StoredLog } from '../log/layout.js';
import { closeSegments, isPrefixCurrent, readPrefix, type LogPrefix } from '../log/recovery.js';
import { Backlog } from './backlog.js';

/** Most of a log's index, built while the last owner still serves the disk, so that a handover holds I/O only briefly. */
export class PreloadedLog {
  private constructor(
    private readonly env: Environment,
    private found: { backlog: Backlog; prefix: LogPrefix } | undefined,
  ) {}

  /** The owner should have stopped destaging, because the result is of no use once the checkpoint has moved. */
  static async read(env: Environment, log: StoredLog, windowMs: number): Promise<PreloadedLog> {
    const backlog = new Backlog(env.clock, windowMs);
    const prefix = await readPrefix(env.files, log, backlog.recovering());
    return new PreloadedLog(env, prefix && { backlog, prefix });
  }

  /** Hands over what was read, provided that it still matches the log. The caller then owns its open segments. */
  async take(log: StoredLog): Promise<PreloadedLog['found']> {
    const fits = this.found && (await isPrefixCurrent(this.env.files, log, this.found.prefix));
    const { found } = this;
    if (fits) this.found = undefined;
    return fits ? found : undefined;
  }

  /** Closes the segments, unless `take` has handed them over. */
  async discard(): Promise<void> {
    const { found } = this;
    this.found = undefined;
    await closeSegments(found?.prefix.segments ?? []);
  }
}
