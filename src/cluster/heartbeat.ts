import { join } from 'node:path';
import { withAligned } from '../io/buffers.js';
import { repeat } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import { BLOCK_BYTES, makeDurableDirectory } from '../io/files.js';
import type { PoolFile } from '../io/files.js';
import { FORMAT_VERSION } from '../util/format.js';
import { BEAT_EVERY_MS, heartbeatDirectory, readBeat, SILENT_BEATS } from './heartbeat-files.js';
import type { Beat } from './heartbeat-files.js';
import type { HostInfo } from './messages.js';

/** `unknown`: this host has not watched for long enough, or cannot use the pool now. */
export type HeartbeatState = 'beating' | 'stopped' | 'unknown';

/** Writes this host's heartbeat in one pool, and watches the other hosts'. */
export class Heartbeat {
  private readonly directory: string;
  private readonly seen = new Map<string, Beat & { changedAtBeat: number; hasChanged: boolean }>();
  private readonly stopBeating: () => void;
  private file: PoolFile | undefined;
  private unreadable = new Set<string>();
  private beats = 0;
  private beatAtMs = -Infinity;
  private readonly startedAtMs: number;
  private failure: string | undefined;

  /** @param checkPool fails unless the pool is mounted */
  constructor(
    private readonly env: Environment,
    poolPath: string,
    cluster: string,
    private readonly checkPool: () => Promise<unknown>,
    private readonly ownCard: () => HostInfo,
  ) {
    this.directory = heartbeatDirectory(poolPath, cluster);
    this.startedAtMs = env.clock.nowMs();
    this.stopBeating = repeat(env.clock, BEAT_EVERY_MS, () => this.beat());
  }

  /** The last that each host wrote. */
  cards(): HostInfo[] {
    return [...this.seen.values()].flatMap(({ card }) => card ?? []);
  }

  lastBeatOf(host: string): Beat | undefined {
    return this.seen.get(host);
  }

  /** For a host whose file has been removed. */
  forget(host: string): void {
    this.seen.delete(host);
  }

  /** Whether this host can use the pool now. */
  get isWorking(): boolean {
    return this.env.clock.nowMs() - this.beatAtMs <= SILENT_BEATS * BEAT_EVERY_MS;
  }

  /** Why this host cannot use the pool. Unlike `isWorking`, it gives the first beat time to land. */
  get problem(): string | undefined {
    const isYoung = this.env.clock.nowMs() - this.startedAtMs <= SILENT_BEATS * BEAT_EVERY_MS;
    return this.failure ?? (this.isWorking || isYoung ? undefined : 'it does not answer.');
  }

  pulseOf(host: string): HeartbeatState {
    if (!this.isWorking || this.unreadable.has(host)) return 'unknown';
    const seen = this.seen.get(host);
    if (seen?.card?.left || this.beats - (seen?.changedAtBeat ?? 0) >= SILENT_BEATS) return 'stopped';
    return seen?.hasChanged ? 'beating' : 'unknown';
  }

  /** Writes the card one last time. */
  async stop(): Promise<void> {
    this.stopBeating();
    await this.write().catch(ignore);
  }

  private async beat(): Promise<void> {
    try {
      await this.write();
      const unreadable = new Set<string>();
      const hosts = await this.env.files.list(this.directory);
      // Writes go on succeeding in an open file that was removed, where no other host sees them.
      if (!hosts.includes(this.ownCard().id)) throw new ForebayError('the pool has been emptied');
      for (const host of hosts) await this.look(host).catch(() => unreadable.add(host));
      for (const host of this.seen.keys())
        if (!hosts.includes(host) && this.pulseOf(host) === 'stopped') this.forget(host);
      this.unreadable = unreadable;
      this.beats++;
      this.beatAtMs = this.env.clock.nowMs();
      this.failure = undefined;
    } catch (error) {
      if (!this.failure) this.env.logger.error({ cause: errorMessage(error) }, 'cannot keep a heartbeat in a pool');
      this.failure = errorMessage(error);
      await this.file?.close().catch(ignore);
      this.file = undefined;
    }
  }

  private async write(): Promise<void> {
    const card = this.ownCard();
    if (!this.file) {
      await this.checkPool();
      await makeDurableDirectory(this.env.files, this.directory);
      this.file = await this.env.files.open(join(this.directory, card.id), 'create');
      // Had it gone since the first check, the beats would go on for ever in a bare mount point.
      await this.checkPool();
    }
    const { file } = this;
    await withAligned(BLOCK_BYTES, (block) => {
      block.fill(' ').write(JSON.stringify({ format: FORMAT_VERSION, beat: this.env.randomId(), ...card }));
      return file.write(block, 0);
    });
  }

  private async look(host: string): Promise<void> {
    const beat = await readBeat(this.env.files, join(this.directory, host));
    const before = this.seen.get(host);
    if (before?.text !== beat.text)
      this.seen.set(host, { ...beat, changedAtBeat: this.beats, hasChanged: before !== undefined });
  }
}
