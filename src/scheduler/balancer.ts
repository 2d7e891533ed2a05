/** The coordinator's side of balancing. It only advises: each move is checked and made by the disk's owner. */
import { findMove } from '../catalog/snapshots.js';
import type { ProgressListener } from '../cluster/calls.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { forEachInParallel } from '../util/parallel.js';
import { Hysteresis, LEAST_LOAD, loadsOf, planHostMoves } from '../placement/hosts.js';
import { planRelief, troubleOf } from '../placement/relief.js';
import type { DatastoreState } from '../placement/relief.js';
import { sum } from '../rate/share.js';
import type { ClusterAgent } from '../agent/agent.js';
import { takeInventory } from '../storage/inventory.js';
import { checkDatastore } from '../storage/mounted.js';
import { failIfIncomplete } from '../storage/unread.js';
import type { HostLoad } from '../api/balance.js';
import { describeDatastores, describeLoad, explainHostMove, explainRelief } from './balance-report.js';
import type { BalanceReport, PlannedMove } from './balance-report.js';
import {
  clientsByDisk,
  clusterOf,
  findHoldings,
  findStirred,
  findUnusableDatastores,
  rankDatastores,
} from './balance-survey.js';

/** Those who ask for a helper within this time share one survey. */
const SURVEY_LASTS_MS = 2000;
/** A helper has at most this much of its thread in use, and each segment that it is given is reckoned to add some. */
const HELPER_CPU_PERCENT = { most: 50, added: 10 };
/** A disk that was given a host counts there as an average one for this long, until its own load shows. */
const NEWCOMER_MS = 20_000;
/** How many looks in a row must find a datastore in trouble, and how long a disk that was moved off one stays. */
const PATIENCE_LOOKS = 3;
const IMAGE_SETTLES_MS = 6 * 3_600_000;
/** A datastore's figures show a move's effect within this. */
const FIGURES_LAG_MS = 20_000;

export class Balancer {
  private readonly hysteresis = new Hysteresis();
  private readonly imageMovedAtMs = new Map<string, number>();
  private readonly stirredAtMs = new Map<string, number>();
  private troubledLooks = new Map<string, number>();
  private newcomers: { host: string; atMs: number }[] = [];
  private helpers: { atMs: number; finding: Promise<{ id: string; cpuPercent: number }[]> } | undefined;
  private lookedAtMs = -Infinity;
  private isMoving = false;

  constructor(private readonly agent: ClusterAgent) {}

  /** Called often. */
  async step(): Promise<void> {
    const { election, host, isStopping } = this.agent;
    const { clock, logger } = host.env;
    const settings = host.config.balance;
    if (!settings.isAutomatic || election.ownTerm === undefined || isStopping || this.isMoving) return;
    if (clock.nowMs() - this.lookedAtMs < settings.everyMs) return;
    this.lookedAtMs = clock.nowMs();
    try {
      await this.carryOut((await this.plan(true)).moves);
    } catch (error) {
      logger.warn({ cause: errorMessage(error) }, 'cannot balance the cluster');
    }
  }

  /** For an operator. It returns once the moves have ended. */
  async balance(isDryRun: boolean, onProgress: ProgressListener): Promise<BalanceReport> {
    const report = await this.plan(false);
    if (!isDryRun) await this.carryOut(report.moves, onProgress);
    return report;
  }

  /** Gives a disk whose only clients are remote, and have just come through one host, to the least loaded one. */
  async welcome(disk: string): Promise<void> {
    const { clock } = this.agent.host.env;
    const hosts = await this.survey();
    const cluster = clusterOf(hosts);
    // A guest's first disk decides for its others.
    const workload = cluster.workloads.find(({ name }) => name === disk);
    const [client, other] = clientsByDisk(hosts).get(disk) ?? [];
    if (!workload?.isMovable || !client || other) return;
    const loads = loadsOf({ ...cluster, workloads: cluster.workloads.filter((it) => it !== workload) });
    const active = cluster.workloads.filter(({ work }) => work.size > 0).length;
    const typical = Math.max(sum([...loads.values()], Number) / active, LEAST_LOAD);
    this.newcomers = this.newcomers.filter(({ atMs }) => clock.nowMs() - atMs < NEWCOMER_MS);
    const loadOf = (host: string): number =>
      loads.get(host)! + typical * this.newcomers.filter((it) => it.host === host).length;
    // Where it makes no real difference, nothing has to be forwarded.
    const keyOf = (host: string): number => loadOf(host) - (host === client.host ? LEAST_LOAD / 2 : 0);
    const [host] = cluster.hosts.toSorted((a, b) => keyOf(a) - keyOf(b));
    if (host === undefined) return;
    this.newcomers.push({ host, atMs: clock.nowMs() });
    await this.agent.at(host)({ command: 'move', disk, host, byBalancer: true });
  }

  /** The least busy host, if that has time to destage a segment for another. */
  async findHelper(excluded: readonly string[]): Promise<string | null> {
    const nowMs = this.agent.host.env.clock.nowMs();
    if (!this.helpers || nowMs - this.helpers.atMs >= SURVEY_LASTS_MS) {
      const open = (hosts: HostLoad[]): HostLoad[] => hosts.filter(({ isOpen }) => isOpen);
      this.helpers = { atMs: nowMs, finding: this.survey().then(open) };
    }
    const fit = (await this.helpers.finding).filter(({ id }) => !excluded.includes(id));
    const [best] = fit.sort((a, b) => a.cpuPercent - b.cpuPercent);
    if (!best || best.cpuPercent > HELPER_CPU_PERCENT.most) return null;
    best.cpuPercent += HELPER_CPU_PERCENT.added;
    return best.id;
  }

  private survey(): Promise<HostLoad[]> {
    return this.agent.askAll((ask) => ask({ command: 'ownLoad' }));
  }

  private async plan(isAutomatic: boolean): Promise<BalanceReport> {
    const { host } = this.agent;
    const { balance, placement } = host.config;
    const settings = { ...balance, ...placement };
    const [{ answers: hosts, silent }, { entries, unread }] = await Promise.all([
      this.agent.peers.poll((ask) => ask({ command: 'ownLoad' })),
      takeInventory(host),
    ]);
    failIfIncomplete(unread.filter(({ kind }) => kind === 'catalog'));
    const cluster = clusterOf(hosts, entries, unread);
    const hostMoves = isAutomatic ? this.hysteresis.look(cluster, balance) : planHostMoves(cluster, balance.threshold);
    const ranked = rankDatastores(host, hosts);
    const troubled = ranked.flatMap((it) => (troubleOf(it, settings) ? it.name : []));
    if (isAutomatic) this.troubledLooks = new Map(troubled.map((it) => [it, (this.troubledLooks.get(it) ?? 0) + 1]));
    const due = troubled.filter((it) => !isAutomatic || this.troubledLooks.get(it)! >= PATIENCE_LOOKS);
    const underWay = entries.filter(({ record }) => findMove(record.shared.history)).length;
    const isSettling = (disk: string): boolean =>
      isAutomatic && host.env.clock.nowMs() - (this.imageMovedAtMs.get(disk) ?? -Infinity) < IMAGE_SETTLES_MS;
    const measured = await findHoldings(host, entries, hosts, due);
    const holdings = measured.holdings.map((it) => (isSettling(it.disk) ? { ...it, isMovable: false } : it));
    const calm = this.leaveOutStirred(ranked, findStirred(entries), isAutomatic ? FIGURES_LAG_MS : 0);
    const reliefs = planRelief(calm, holdings, settings).slice(0, Math.max(balance.mostMoves - underWay, 0));
    return {
      ...describeLoad(hosts),
      datastores: describeDatastores(ranked, settings),
      underWay,
      moves: [...hostMoves.map(explainHostMove), ...reliefs.map((it) => explainRelief(it, ranked))],
      unread: [...silent, ...unread, ...findUnusableDatastores(host), ...measured.unread],
    };
  }

  /** A move bends the figures of both its sides. */
  private leaveOutStirred(all: DatastoreState[], stirred: readonly string[], lagMs: number): DatastoreState[] {
    const nowMs = this.agent.host.env.clock.nowMs();
    for (const name of stirred) this.stirredAtMs.set(name, nowMs);
    return all.filter(
      ({ name }) => !stirred.includes(name) && nowMs - (this.stirredAtMs.get(name) ?? -Infinity) >= lagMs,
    );
  }

  /** @param onProgress without it, moves between datastores are only begun */
  private async carryOut(moves: readonly PlannedMove[], onProgress?: ProgressListener): Promise<void> {
    const { config, env } = this.agent.host;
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
    const { agent } = this;
    const ask = agent.at(agent.host.id);
    if (kind === 'host') return agent.at(to)({ command: 'move', disk, host: to, byBalancer: true });
    const shed = kind === 'pages' ? { from, isForHeat: cause === 'slow' } : undefined;
    const nowMs = agent.host.env.clock.nowMs();
    this.imageMovedAtMs.set(disk, nowMs);
    this.stirredAtMs.set(from, nowMs).set(to, nowMs);
    await checkDatastore(agent.host, to);
    await ask({ command: 'moveImage', disk, datastores: [to], shed });
    if (onProgress) await ask({ command: 'awaitMove', disk, datastores: shed ? undefined : [to] }, onProgress);
  }
}
