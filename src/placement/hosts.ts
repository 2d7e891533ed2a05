/** Evens out the hosts' load by choosing owners for disks. `docs/balancing.md` gives the rules. */
import { KiB } from '../io/units.js';
import { sum } from '../rate/share.js';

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

/** A disk, or all the disks of one guest. */
interface Workload {
  readonly name: string;
  readonly owner: string;
  /** By the host that its clients are connected to. */
  readonly work: ReadonlyMap<string, number>;
  readonly isMovable: boolean;
}

export interface HostMove {
  readonly name: string;
  readonly from: string;
  readonly to: string;
  /** Both hosts' loads before it. */
  readonly fromLoad: number;
  readonly toLoad: number;
}

export interface Cluster {
  /** Those that take disks. */
  readonly hosts: readonly string[];
  readonly workloads: readonly Workload[];
}

/** What passing a request on costs a host, against carrying it out. */
const FORWARDING_COST = 0.5;
/** This many bytes cost about as much as one more request. */
const BYTES_PER_REQUEST = 32 * KiB;
/** While no host has this much to do, evenness is worth no move. */
export const LEAST_LOAD = 100;
/** A move must bring its two hosts closer by this part of the mean load. */
const LEAST_GAIN = 0.02;
/** How many looks in a row must find the cluster uneven, and for how many a disk that was moved stays. */
const PATIENCE_LOOKS = 3;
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
  const mean = meanOf(loads);
  return mean > 0 ? (100 * Math.max(...[...loads.values()].map((load) => Math.abs(load - mean)))) / mean : 0;
}

/** Takes the move that brings two hosts closest, again and again. No disk moves twice. */
export function planHostMoves(cluster: Cluster, threshold: number): HostMove[] {
  const loads = loadsOf(cluster);
  if (Math.max(...loads.values()) < LEAST_LOAD || unevenness(loads) <= threshold) return [];
  const movable = new Set(cluster.workloads.filter(({ isMovable, owner }) => isMovable && loads.has(owner)));
  const moves: HostMove[] = [];
  while (unevenness(loads) > threshold / 2) {
    const { workload, to } = findBestMove(loads, movable) ?? {};
    if (!workload || to === undefined) break;
    const { name, owner: from } = workload;
    moves.push({ name, from, to, fromLoad: loads.get(from)!, toLoad: loads.get(to)! });
    charge(loads, workload, from, -1);
    charge(loads, workload, to, 1);
    movable.delete(workload);
  }
  return moves;
}

/** What keeps an automatic balancer from chasing bursts. It is asked at even intervals. */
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

function findBestMove(
  loads: ReadonlyMap<string, number>,
  movable: ReadonlySet<Workload>,
): { workload: Workload; to: string } | undefined {
  const [lightest] = [...loads].reduce((a, b) => (b[1] < a[1] ? b : a));
  const leastGain = LEAST_GAIN * meanOf(loads);
  let best: { workload: Workload; to: string; score: number } | undefined;
  for (const workload of movable) {
    const { owner, work } = workload;
    for (const to of [...work.keys(), lightest].filter((it) => it !== owner && loads.has(it))) {
      const [from, onto] = [loads.get(owner)!, loads.get(to)!];
      const [shed, taken] = [costOfOwning(workload, owner), costOfOwning(workload, to)];
      if (Math.min(shed, from - (onto + taken)) < leastGain) continue;
      const score = (from - onto) ** 2 - (from - shed - (onto + taken)) ** 2;
      if (score > (best?.score ?? 0)) best = { workload, to, score };
    }
  }
  return best;
}

/** A host that does not own a disk still forwards for its own clients. */
function costOfOwning({ work }: Workload, host: string): number {
  return sum([...work.values()], Number) - FORWARDING_COST * (work.get(host) ?? 0);
}

function charge(loads: Map<string, number>, { work }: Workload, owner: string, sign: number): void {
  const add = (host: string, amount: number): unknown => loads.has(host) && loads.set(host, loads.get(host)! + amount);
  for (const [host, amount] of work) {
    add(owner, sign * amount);
    if (host !== owner) add(host, sign * FORWARDING_COST * amount);
  }
}

function meanOf(loads: ReadonlyMap<string, number>): number {
  return sum([...loads.values()], Number) / loads.size;
}
