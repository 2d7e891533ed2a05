import { join } from 'node:path';
import { withAligned } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { BLOCK_BYTES, makeDurableDirectory, type PoolFile } from '../io/files.js';
import { heartbeatDirectory } from '../storage/pool-registry.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import { FORMAT_VERSION } from '../util/format.js';
import { repeat, type BackgroundTask } from '../util/task.js';
import { BEAT_EVERY_MS, readBeat, SILENT_BEATS, type Beat } from './heartbeat-files.js';
import type { HostInfo } from './messages.js';

/** The state is `unknown` if this host has not watched for long enough, or cannot use the pool now. */
type HeartbeatState = 'beating' | 'stopped' | 'unknown';

/** Writes this host's heartbeat in one pool, and watches the other hosts'. */
export class Heartbeat {
  private readonly directory: string;
  private readonly seen = new Map<string, Beat & { changedAtBeat: number; hasChanged: boolean }>();
  private readonly beating: BackgroundTask;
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
    private readonly ownInfo: () => HostInfo,
  ) {
    this.directory = heartbeatDirectory(poolPath, cluster);
    this.startedAtMs = env.clock.nowMs();
    this.beating = repeat(env, 'keep a heartbeat', BEAT_EVERY_MS, () => this.beat());
  }

  /** What each host last wrote about itself. */
  hosts(): HostInfo[] {
    return [...this.seen.values()].flatMap(({ info }) => info ?? []);
  }

  lastBeatOf(host: string): Beat | undefined {
    return this.seen.get(host);
  }

  /** Forgets a host whose heartbeat file has been removed. */
  forget(host: string): void {
    this.seen.delete(host);
  }

  /** Whether this host can use the pool now. */
  get isWorking(): boolean {
    return this.env.clock.nowMs() - this.beatAtMs <= SILENT_BEATS * BEAT_EVERY_MS;
  }

  /** Why this host cannot use the pool. Unlike `isWorking`, it reports nothing while the first beat is on its way. */
  get problem(): string | undefined {
    const isYoung = this.env.clock.nowMs() - this.startedAtMs <= SILENT_BEATS * BEAT_EVERY_MS;
    return this.failure ?? (this.isWorking || isYoung ? undefined : 'it does not answer.');
  }

  stateOf(host: string): HeartbeatState {
    if (!this.isWorking || this.unreadable.has(host)) return 'unknown';
    const seen = this.seen.get(host);
    if (seen?.info?.left || this.beats - (seen?.changedAtBeat ?? 0) >= SILENT_BEATS) return 'stopped';
    return seen?.hasChanged ? 'beating' : 'unknown';
  }

  /** Stops beating, and writes this host's info one last time, so that the others can see that it has left. */
  async stop(): Promise<void> {
    // A beat that hangs in the pool is not waited for.
    void this.beating.stop();
    await this.write().catch(ignore);
  }

  /** A beat that fails is not retried sooner or later than usual, because other hosts' silence is counted in beats. */
  private async beat(): Promise<void> {
    try {
      await this.write();
      const unreadable = new Set<string>();
      const hosts = await this.env.files.list(this.directory);
      // If this host's file was removed, writes to it still succeed, but no other host sees them. So it is made again.
      if (!hosts.includes(this.ownInfo().id))
        throw new ForebayError("this host's heartbeat file was removed from the pool");
      for (const host of hosts) await this.readHost(host).catch(() => unreadable.add(host));
      for (const host of this.seen.keys())
        if (!hosts.includes(host) && this.stateOf(host) === 'stopped') this.forget(host);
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
    const info = this.ownInfo();
    if (!this.file) {
      await this.checkPool();
      await makeDurableDirectory(this.env.files, this.directory);
      this.file = await this.env.files.open(join(this.directory, info.id), 'create');
      // If the pool was unmounted since the first check, the file is in the bare mount point, where nobody would see
      // it.
      await this.checkPool();
    }
    const { file } = this;
    await withAligned(BLOCK_BYTES, (block) => {
      block.fill(' ').write(JSON.stringify({ format: FORMAT_VERSION, beat: this.env.randomId(), ...info }));
      return file.write(block, 0);
    });
  }

  private async readHost(host: string): Promise<void> {
    const beat = await readBeat(this.env.files, join(this.directory, host));
    const before = this.seen.get(host);
    if (before?.text !== beat.text)
      this.seen.set(host, { ...beat, changedAtBeat: this.beats, hasChanged: before !== undefined });
  }
}
