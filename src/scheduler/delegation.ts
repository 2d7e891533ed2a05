import type { Owner } from '../catalog/record.js';
import type { DelegatedRound, Delegator } from '../destage/delegated-round.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { detach, type TaskEnvironment } from '../util/task.js';
import type { LoadMonitor } from './load-monitor.js';
import type { SchedulerParts } from './parts.js';

/** A host delegates only while its thread is at least this busy. */
const BUSY_PERCENT = 80;
/** A disk delegates only with this many dirty segments: the open one, and at least two that are sealed. */
const LEAST_DIRTY_SEGMENTS = 3;
/** A round takes a fraction of this, so a helper that needs longer has stalled. */
const ROUND_LIMIT_MS = 4000;
/** A helper that failed is not used again for this long. */
const AVOID_MS = 60_000;
const ASK_AGAIN_MS = 2000;

type DelegationNeeds = Pick<SchedulerParts, 'config' | 'membership' | 'peers'>;

interface DelegatingDisk {
  readonly name: string;
  readonly env: TaskEnvironment;
  /** Names a helper that did not confirm its round, and so may still hold the image's lock. */
  suspect(helper: Owner): void;
}

/**
 * Has other hosts destage one disk's sealed segments while this host is busy. The coordinator names a helper for each
 * segment, and that helper is sent the segment's rounds one at a time. Its side is in `engine/destage-for-owner.ts`.
 */
export class RoundDelegator implements Delegator {
  private current: { path: string; helper: string } | undefined;
  /** The helper for the next segment. It is chosen ahead, so that no round waits for the coordinator. */
  private next: string | undefined;
  /** When the coordinator may be asked again. It is infinite while a question is under way. */
  private askAtMs = 0;
  private readonly failedAtMs = new Map<string, number>();

  constructor(
    private readonly needs: DelegationNeeds,
    private readonly monitor: Pick<LoadMonitor, 'cpuPercent'>,
    private readonly disk: DelegatingDisk,
  ) {}

  helperFor({ path }: { readonly path: string }, dirtySegments: number): ReturnType<Delegator['helperFor']> {
    const isBusy = this.needs.config.balance.sharesDestaging && this.monitor.cpuPercent >= BUSY_PERCENT;
    if (!isBusy || dirtySegments < LEAST_DIRTY_SEGMENTS) return (this.next = this.current = undefined);
    if (this.current?.path !== path) {
      this.current = this.next === undefined ? undefined : { path, helper: this.next };
      this.next = undefined;
    }
    if (this.next === undefined) void detach(this.disk.env, 'find a host to destage', this.askCoordinator());
    const helper = this.current?.helper;
    return helper === undefined ? undefined : (round) => this.delegate(helper, round);
  }

  private async askCoordinator(): Promise<void> {
    const { config, peers } = this.needs;
    const { clock } = this.disk.env;
    if (clock.nowMs() < this.askAtMs) return;
    this.askAtMs = Infinity;
    const excluded = [config.hostId, ...[...this.failedAtMs.keys()].filter((host) => this.isAvoided(host))];
    const found = await peers.here({ command: 'findHelper', excluded }).catch(() => null);
    this.next = found === null || this.isAvoided(found) ? undefined : found;
    this.askAtMs = found === null ? clock.nowMs() + ASK_AGAIN_MS : 0;
  }

  private isAvoided(host: string): boolean {
    return this.disk.env.clock.nowMs() - (this.failedAtMs.get(host) ?? -Infinity) < AVOID_MS;
  }

  /** Resolves to whether the helper confirmed the round. If it did not, the destager carries the round out itself. */
  private async delegate(helper: string, round: DelegatedRound): Promise<boolean> {
    const { config, membership, peers } = this.needs;
    const { env, name: disk } = this.disk;
    const run = membership.members.all().find(({ id }) => id === helper)?.run;
    try {
      const asking = peers.at(helper)({ command: 'destageRound', disk, loan: round });
      if (await finishesWithin(env.clock, Math.min(ROUND_LIMIT_MS, config.ioTimeoutMs / 4), asking)) return true;
      throw new ForebayError('it did not finish in time');
    } catch (error) {
      const fields = { disk, helper, cause: errorMessage(error) };
      env.logger.warn(fields, 'a host failed to destage a round for this one, which now does that itself');
      this.disk.suspect({ host: helper, pid: 0, run });
      this.failedAtMs.set(helper, env.clock.nowMs());
      this.current = undefined;
      if (this.next === helper) this.next = undefined;
      return false;
    }
  }
}
