/** A busy owner has other hosts destage its sealed segments, one at a time and round by round. */
import { destageDelegatedRound } from '../destage/delegated-round.js';
import type { Delegator, DelegatedRound } from '../destage/delegated-round.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { logDirectory } from '../log/pool.js';
import type { Segment } from '../log/segment.js';
import type { ClusterAgent } from '../agent/agent.js';
import type { Host } from '../host/host.js';
import type { OwnedDisk } from '../engine/owned-disk.js';

const BUSY_PERCENT = 80;
/** The open one, and at least two that are sealed. */
const QUEUED_SEGMENTS = 3;
/** A round takes a fraction of this, so a helper that needs longer has stalled. */
const ROUND_LIMIT_MS = 4000;
const SHUNNED_MS = 60_000;
const ASK_AGAIN_MS = 2000;

export class Delegation implements Delegator {
  /** Chosen ahead, so that no round waits for the coordinator. It is for one segment. */
  private next: string | undefined;
  private lent: { segment: Segment; to: string } | undefined;
  private askAtMs = 0;
  private readonly failedAtMs = new Map<string, number>();

  constructor(
    private readonly agent: ClusterAgent,
    private readonly owned: OwnedDisk,
  ) {}

  helperFor(segment: Segment): ReturnType<Delegator['helperFor']> {
    const { agent, owned } = this;
    const { log, parts } = owned.disk;
    const isBusy = agent.host.config.balance.sharesDestaging && agent.monitor.cpuPercent >= BUSY_PERCENT;
    if (!isBusy || log.isLocal || !parts.image.tryLockRound || log.dirtySegments().length < QUEUED_SEGMENTS)
      return (this.next = this.lent = undefined);
    if (this.lent?.segment !== segment) {
      this.lent = this.next === undefined ? undefined : { segment, to: this.next };
      this.next = undefined;
    }
    if (this.next === undefined) void this.askCoordinator();
    const { to } = this.lent ?? {};
    return to === undefined ? undefined : (loan) => this.lend(to, loan);
  }

  private async askCoordinator(): Promise<void> {
    const { env, id } = this.agent.host;
    const nowMs = env.clock.nowMs();
    if (nowMs < this.askAtMs) return;
    this.askAtMs = Infinity;
    const excluded = [id, ...[...this.failedAtMs.keys()].filter((it) => this.isShunned(it))];
    const found = await this.agent
      .at(id)({ command: 'findHelper', excluded })
      .catch(() => null);
    this.next = found === null || this.isShunned(found) ? undefined : found;
    this.askAtMs = found === null ? env.clock.nowMs() + ASK_AGAIN_MS : 0;
  }

  private isShunned(host: string): boolean {
    return this.agent.host.env.clock.nowMs() - (this.failedAtMs.get(host) ?? -Infinity) < SHUNNED_MS;
  }

  private async lend(to: string, loan: DelegatedRound): Promise<boolean> {
    const { config, env, members } = this.agent.host;
    const { entry, guard } = this.owned;
    const run = members.all().find(({ id }) => id === to)?.run;
    try {
      const asking = this.agent.at(to)({ command: 'destageRound', disk: entry.name, loan });
      if (await finishesWithin(env.clock, Math.min(ROUND_LIMIT_MS, config.ioTimeoutMs / 4), asking)) return true;
      throw new ForebayError('it has stalled');
    } catch (error) {
      env.logger.warn({ disk: entry.name, helper: to, cause: errorMessage(error) }, 'a host failed to destage a round');
      guard.suspect({ host: to, pid: 0, run });
      this.failedAtMs.set(to, env.clock.nowMs());
      this.lent = undefined;
      if (this.next === to) this.next = undefined;
      return false;
    }
  }
}

/** The helper's side. It keeps nothing from one round to the next. */
export async function destageFor({ config, counts, storage }: Host, disk: string, loan: DelegatedRound): Promise<void> {
  const entry = await storage.readDisk(disk);
  const { id: diskId, epochs, logId, pools, shared } = entry.record;
  const copies = pools.map((copy, at) => {
    const { env, path } = storage.pool(shared.pools[at]!);
    const log = { directory: logDirectory(path, config.cluster, copy.logId ?? logId), diskId, epochs };
    return { files: env.files, log, fromEpoch: copy.fromEpoch ?? 0 };
  });
  copies.sort((a, b) => a.fromEpoch - b.fromEpoch);
  if (epochs.at(-1)?.key !== loan.owner) throw new ForebayError(`disk ${disk} has changed hands`);
  const image = await storage.openImage(entry);
  const bytes = await destageDelegatedRound(copies, image, loan).finally(() => image.close());
  counts.helpedBytes += bytes;
}
