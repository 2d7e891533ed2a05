import type { Environment } from '../io/environment.js';
import type { StoredLog } from '../log/layout.js';
import { closeSegments, isPrefixCurrent, readPrefix } from '../log/recovery.js';
import type { LogPrefix } from '../log/recovery.js';
import { Backlog } from './backlog.js';

/** Most of a disk's index, built while its last owner still serves it, so that a handover holds I/O only briefly. */
export class PreloadedLog {
  private constructor(
    private readonly env: Environment,
    private found: { backlog: Backlog; prefix: LogPrefix } | undefined,
  ) {}

  /** The owner should have stopped destaging, or this will be of no use. */
  static async read(env: Environment, log: StoredLog, windowMs: number): Promise<PreloadedLog> {
    const backlog = new Backlog(env.clock, windowMs);
    const prefix = await readPrefix(env.files, log, backlog.recovering());
    return new PreloadedLog(env, prefix && { backlog, prefix });
  }

  /** Gives it once, and only if it still fits the log. */
  async take(log: StoredLog): Promise<PreloadedLog['found']> {
    const fits = this.found && (await isPrefixCurrent(this.env.files, log, this.found.prefix));
    const { found } = this;
    if (fits) this.found = undefined;
    return fits ? found : undefined;
  }

  /** Closes its files, unless it was taken. */
  async discard(): Promise<void> {
    const { found } = this;
    this.found = undefined;
    await closeSegments(found?.prefix.segments ?? []);
  }
}
