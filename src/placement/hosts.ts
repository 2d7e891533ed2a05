/** Evens out the hosts' load by choosing owners for disks. `docs/balancing.md` gives the rules. */
import { KiB } from '../util/units.js';
import { FORWARDING_COST, MoveOptions, type Workload } from './move-options.js';

export interface BalanceSettings {
  readonly isAutomatic: boolean;
  readonly everyMs: number;
  /** Moves begin when a host is this many percent from the mean load, and aim for half of that. */
  readonly threshold: number;
  readonly mostMoves: number;
  /** A datastore that takes this long over a durable write is slow. */
  readonly slowMs: number;
  readonly sharesDestaging: boolean;
}

export interface HostMove {
  readonly name: string;
  readonly from: string;
  readonly to: string;
  /** The two hosts' loads before the move. */
  readonly fromLoad: number;
  readonly toLoad: number;
}

export interface Cluster {
  /** The hosts that may be given disks. */
  readonly hosts: readonly string[];
  readonly workloads: readonly Workload[];
}

/** This many bytes cost about as much as one more request. */
const BYTES_PER_REQUEST = 32 * KiB;
/** While every host's load is below this, no disk is moved, however uneven the loads are. */
export const LEAST_LOAD = 100;
/** A move must bring its two hosts closer by at least this fraction of the mean load. */
const LEAST_GAIN = 0.02;
/** Disks are moved only after this many looks in a row have found the cluster uneven. */
const PATIENCE_LOOKS = 3;
/** A disk that was moved is not moved again for this many looks. */
const SETTLING_LOOKS = 30;

/** Load is counted in small requests a second. */
export function workOf(requestsPerSecond: number, bytesPerSecond: number): number {
  return requestsPerSecond + bytesPerSecond / BYTES_PER_REQUEST;
}

export function loadsOf({ hosts, workloads }: Cluster): Map<string, number> {
  const loads = new Map(hosts.map((host) => [host, 0]));
  for (const workload of workloads) charge(loads, workload, workload.owner, 1);
  return loads;
}

/** The percentage by which the host that is furthest from the mean load is off it. */
export function unevenness(loads: ReadonlyMap<string, number>): number {
  return summarise(loads).offPercent;
}

/** Keeps choosing the move that brings two hosts' loads closest, until they are even enough. No disk moves twice. */
export function planHostMoves(cluster: Cluster, threshold: number): HostMove[] {
  const loads = loadsOf(cluster);
  if (Math.max(...loads.values()) < LEAST_LOAD || unevenness(loads) <= threshold) return [];
  const options = new MoveOptions(loads, cluster.workloads);
  const moves: HostMove[] = [];
  for (let now; (now = summarise(loads)).offPercent > threshold / 2;) {
    const { workload, to } = options.takeBest(now.lightest, LEAST_GAIN * now.mean) ?? {};
    if (!workload || to === undefined) break;
    const { name, owner: from } = workload;
    moves.push({ name, from, to, fromLoad: loads.get(from)!, toLoad: loads.get(to)! });
    charge(loads, workload, from, -1);
    charge(loads, workload, to, 1);
  }
  return moves;
}

/** Keeps the automatic balancer from chasing bursts. It counts time in calls of `look`, which come regularly. */
export class Hysteresis {
  private looks = 0;
  private unevenLooks = 0;
  private readonly movedAt = new Map<string, number>();

  look({ hosts, workloads }: Cluster, { threshold }: Pick<BalanceSettings, 'threshold'>): HostMove[] {
    this.looks++;
    for (const [name, look] of this.movedAt) if (this.looks - look >= SETTLING_LOOKS) this.movedAt.delete(name);
    const free = workloads.map((it) => (this.movedAt.has(it.name) ? { ...it, isMovable: false } : it));
    const moves = planHostMoves({ hosts, workloads: free }, threshold);
    this.unevenLooks = moves.length > 0 ? this.unevenLooks + 1 : 0;
    if (this.unevenLooks < PATIENCE_LOOKS) return [];
    this.unevenLooks = 0;
    for (const { name } of moves) this.movedAt.set(name, this.looks);
    return moves;
  }
}

/** Adds a workload to the loads of its owner and of the hosts that forward to it. A `sign` of -1 takes it off. */
function charge(loads: Map<string, number>, { work }: Workload, owner: string, sign: number): void {
  const add = (host: string, amount: number): unknown => loads.has(host) && loads.set(host, loads.get(host)! + amount);
  for (const [host, amount] of work) {
    add(owner, sign * amount);
    if (host !== owner) add(host, sign * FORWARDING_COST * amount);
  }
}

function summarise(loads: ReadonlyMap<string, number>): { mean: number; lightest: string; offPercent: number } {
  let [total, least, most, lightest] = [0, Infinity, -Infinity, ''];
  loads.forEach((load, host) => {
    total += load;
    most = Math.max(most, load);
    if (load < least) [least, lightest] = [load, host];
  });
  const mean = total / loads.size;
  return { mean, lightest, offPercent: mean > 0 ? (100 * Math.max(most - mean, mean - least)) / mean : 0 };
}
