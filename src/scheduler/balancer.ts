import type { BalanceReport, HostLoad, PlannedMove } from '../api/balance.js';
import type { Poll } from '../api/peers.js';
import { findMove } from '../catalog/snapshots.js';
import { Hysteresis, LEAST_LOAD, loadsOf, planHostMoves } from '../placement/hosts.js';
import { planRelief, troubleOf, type DatastoreState } from '../placement/relief.js';
import { sum } from '../rate/share.js';
import { takeInventory } from '../storage/inventory.js';
import { checkDatastore } from '../storage/mounted.js';
import { failIfIncomplete } from '../storage/unread.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { forEachInParallel } from '../util/parallel.js';
import type { ProgressListener } from '../util/progress.js';
import { describeDatastores, describeLoad, explainHostMove, explainRelief } from './balance-report.js';
import {
  clientsByDisk,
  clusterOf,
  findHoldings,
  findMovingDatastores,
  findUnusableDatastores,
  rankDatastores,
} from './balance-survey.js';
import type { SchedulerParts } from './parts.js';

/** Requests for a helper that come within this time share one survey of the hosts. */
const SURVEY_LASTS_MS = 2000;
/** A host helps only if its thread is at most this busy. Each segment that it is given is assumed to add some load. */
const HELPER_CPU_PERCENT = { most: 50, added: 10 };
/** A disk that was just placed has no load to show yet. For this long it counts on its host as an average disk. */
const NEWCOMER_MS = 20_000;
/** The automatic balancer relieves a datastore only after this many looks in a row have found it full or slow. */
const PATIENCE_LOOKS = 3;
/** The automatic balancer does not move the same image again within this time. */
const IMAGE_SETTLES_MS = 6 * 3_600_000;
/** A datastore's space and latency show the effect of a move within this time. */
const FIGURES_LAG_MS = 20_000;

type BalancerNeeds = Pick<
  SchedulerParts,
  'env' | 'config' | 'storage' | 'images' | 'placement' | 'peers' | 'election' | 'disks'
>;

/**
 * Runs on the coordinator, and evens out the cluster's load: it moves disks between hosts, and moves images off
 * datastores that are full or slow. It only asks for a move. The disk's owner checks it and makes it.
 */
export class Balancer {
  private readonly hysteresis = new Hysteresis();
  private readonly imageMovedAtMs = new Map<string, number>();
  private readonly movingAtMs = new Map<string, number>();
  private troubledLooks = new Map<string, number>();
  private newcomers: { host: string; atMs: number }[] = [];
  private helpers: { atMs: number; finding: Promise<{ id: string; cpuPercent: number }[]> } | undefined;
  private lookedAtMs = -Infinity;
  private isMoving = false;

  constructor(private readonly needs: BalancerNeeds) {}

  /** Balances automatically, if that is configured and due. It must be called about once a second. */
  async step(): Promise<void> {
    const { config, disks, election, env } = this.needs;
    const { clock, logger } = env;
    const settings = config.balance;
    if (!settings.isAutomatic || election.ownTerm === undefined || disks.isStopping || this.isMoving) return;
    if (clock.nowMs() - this.lookedAtMs < settings.everyMs) return;
    this.lookedAtMs = clock.nowMs();
    try {
      await this.carryOut((await this.plan(true)).moves);
    } catch (error) {
      logger.warn({ cause: errorMessage(error) }, 'cannot balance the cluster');
    }
  }

  /** Balances once for an operator, and returns when the moves have ended. */
  async balance(isDryRun: boolean, onProgress: ProgressListener): Promise<BalanceReport> {
    const report = await this.plan(false);
    if (!isDryRun) await this.carryOut(report.moves, onProgress);
    return report;
  }

  /**
   * Gives a disk to the least loaded host, if its clients have just connected, all through one host and none of them
   * running there.
   */
  async placeNewcomer(disk: string): Promise<void> {
    const { clock } = this.needs.env;
    const { answers: hosts } = await this.survey();
    const cluster = clusterOf(hosts);
    // A VM's disks are one workload under the name of the first, so nothing is found for the others.
    const workload = cluster.workloads.find(({ name }) => name === disk);
    const [client, other] = clientsByDisk(hosts).get(disk) ?? [];
    if (!workload?.isMovable || !client || other) return;
    const loads = loadsOf({ ...cluster, workloads: cluster.workloads.filter((it) => it !== workload) });
    const active = cluster.workloads.filter(({ work }) => work.size > 0).length;
    const typical = Math.max(sum([...loads.values()], Number) / active, LEAST_LOAD);
    this.newcomers = this.newcomers.filter(({ atMs }) => clock.nowMs() - atMs < NEWCOMER_MS);
    const loadOf = (host: string): number =>
      loads.get(host)! + typical * this.newcomers.filter((it) => it.host === host).length;
    // The client's own host wins a close call, because then no request has to be forwarded.
    const keyOf = (host: string): number => loadOf(host) - (host === client.host ? LEAST_LOAD / 2 : 0);
    const [host] = cluster.hosts.toSorted((a, b) => keyOf(a) - keyOf(b));
    if (host === undefined) return;
    this.newcomers.push({ host, atMs: clock.nowMs() });
    await this.needs.peers.at(host)({ command: 'move', disk, host, byBalancer: true });
  }

  /** Names the least busy host, if that host has time to destage a segment for another. */
  async findHelper(excluded: readonly string[]): Promise<string | null> {
    const nowMs = this.needs.env.clock.nowMs();
    if (!this.helpers || nowMs - this.helpers.atMs >= SURVEY_LASTS_MS) {
      const open = ({ answers }: Poll<HostLoad>): HostLoad[] => answers.filter(({ isOpen }) => isOpen);
      this.helpers = { atMs: nowMs, finding: this.survey().then(open) };
    }
    const fit = (await this.helpers.finding).filter(({ id }) => !excluded.includes(id));
    const [best] = fit.sort((a, b) => a.cpuPercent - b.cpuPercent);
    if (!best || best.cpuPercent > HELPER_CPU_PERCENT.most) return null;
    best.cpuPercent += HELPER_CPU_PERCENT.added;
    return best.id;
  }

  private survey(): Promise<Poll<HostLoad>> {
    return this.needs.peers.poll((ask) => ask({ command: 'ownLoad' }));
  }

  private async plan(isAutomatic: boolean): Promise<BalanceReport> {
    const { needs } = this;
    const { balance, placement } = needs.config;
    const settings = { ...balance, ...placement };
    const [{ answers: hosts, silent }, { entries, unread }] = await Promise.all([this.survey(), takeInventory(needs)]);
    failIfIncomplete(unread.filter(({ kind }) => kind === 'catalog'));
    const cluster = clusterOf(hosts, entries, unread);
    const hostMoves = isAutomatic ? this.hysteresis.look(cluster, balance) : planHostMoves(cluster, balance.threshold);
    const ranked = rankDatastores(needs.placement, hosts);
    const troubled = ranked.flatMap((it) => (troubleOf(it, settings) ? it.name : []));
    if (isAutomatic) this.troubledLooks = new Map(troubled.map((it) => [it, (this.troubledLooks.get(it) ?? 0) + 1]));
    const due = troubled.filter((it) => !isAutomatic || this.troubledLooks.get(it)! >= PATIENCE_LOOKS);
    const underWay = entries.filter(({ record }) => findMove(record.shared.history)).length;
    const isSettling = (disk: string): boolean =>
      isAutomatic && needs.env.clock.nowMs() - (this.imageMovedAtMs.get(disk) ?? -Infinity) < IMAGE_SETTLES_MS;
    const measured = await findHoldings(needs, entries, hosts, due);
    const holdings = measured.holdings.map((it) => (isSettling(it.disk) ? { ...it, isMovable: false } : it));
    const settled = this.leaveOutMoving(ranked, findMovingDatastores(entries), isAutomatic ? FIGURES_LAG_MS : 0);
    const reliefs = planRelief(settled, holdings, settings).slice(0, Math.max(balance.mostMoves - underWay, 0));
    return {
      ...describeLoad(hosts),
      datastores: describeDatastores(ranked, settings),
      underWay,
      moves: [...hostMoves.map(explainHostMove), ...reliefs.map((it) => explainRelief(it, ranked))],
      unread: [...silent, ...unread, ...findUnusableDatastores(needs.placement), ...measured.unread],
    };
  }

  /**
   * Leaves out the datastores that take part in a move or lately did, since a move distorts their space and latency.
   */
  private leaveOutMoving(all: DatastoreState[], moving: readonly string[], lagMs: number): DatastoreState[] {
    const nowMs = this.needs.env.clock.nowMs();
    for (const name of moving) this.movingAtMs.set(name, nowMs);
    return all.filter(
      ({ name }) => !moving.includes(name) && nowMs - (this.movingAtMs.get(name) ?? -Infinity) >= lagMs,
    );
  }

  /** @param onProgress with it, moves between datastores are awaited. Without it they are only begun. */
  private async carryOut(moves: readonly PlannedMove[], onProgress?: ProgressListener): Promise<void> {
    const { config, env } = this.needs;
    if (this.isMoving) throw new ForebayError('the cluster is being balanced. Nothing was changed. Try again later.');
    this.isMoving = true;
    await forEachInParallel(moves, config.balance.mostMoves, async (move) => {
      move.error = await this.make(move, onProgress).then(() => null, errorMessage);
      const { error, ...fields } = move;
      if (error) env.logger.warn({ ...fields, cause: error }, 'the balancer could not move a disk');
      else env.logger.info(fields, 'the balancer moves a disk');
    });
    this.isMoving = false;
  }

  private async make({ disk, kind, from, to, cause }: PlannedMove, onProgress?: ProgressListener): Promise<void> {
    const { env, peers } = this.needs;
    if (kind === 'host') return peers.at(to)({ command: 'move', disk, host: to, byBalancer: true });
    const shed = kind === 'pages' ? { from, isForHeat: cause === 'slow' } : undefined;
    const nowMs = env.clock.nowMs();
    this.imageMovedAtMs.set(disk, nowMs);
    this.movingAtMs.set(from, nowMs).set(to, nowMs);
    await checkDatastore(this.needs, to);
    await peers.here({ command: 'moveImage', disk, datastores: [to], shed });
    if (onProgress) await peers.here({ command: 'awaitMove', disk, datastores: shed ? undefined : [to] }, onProgress);
  }
}
