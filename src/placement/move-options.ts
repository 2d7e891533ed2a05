/** The moves between hosts that are still possible, sorted so that the best is found without examining every disk. */
import { sum } from '../rate/share.js';

/** A disk, or all the disks of one guest. */
export interface Workload {
  readonly name: string;
  readonly owner: string;
  /** The load that its clients cause, by the host that they are connected to. */
  readonly work: ReadonlyMap<string, number>;
  readonly isMovable: boolean;
}

/** Equivalent moves: each takes the load `shed` off the owner, and puts the load `taken` on the next owner. */
interface Option {
  readonly shed: number;
  readonly taken: number;
  /** Sorted by falling rank. Of two equally good moves, the one with the lower rank is chosen. */
  readonly moves: { readonly workload: Workload; readonly rank: number }[];
}

/** The moves from one host to a host that has their clients. Without `to`, to the host with the least load. */
interface Lane {
  readonly from: string;
  readonly to: string | undefined;
  /** Sorted by rising `closingOf`. */
  readonly options: Option[];
}

/** What forwarding a request costs a host, as a fraction of the cost of carrying it out. */
export const FORWARDING_COST = 0.5;
/** A search goes on past the best score by this fraction, so that rounding errors hide no move. */
const ROUNDING = 1e-9;

export class MoveOptions {
  private readonly lanes: Lane[];
  private readonly moved = new Set<Workload>();

  /** @param loads each host's load, which the caller updates after each move */
  constructor(
    private readonly loads: ReadonlyMap<string, number>,
    workloads: readonly Workload[],
  ) {
    const lanes = new Map<string, Lane>();
    const options = new Map<string, Option>();
    let rank = 0;
    for (const workload of workloads.filter(({ isMovable, owner }) => isMovable && loads.has(owner))) {
      const from = workload.owner;
      for (const to of [...[...workload.work.keys()].filter((it) => it !== from && loads.has(it)), undefined]) {
        const [shed, taken] = [costOfOwning(workload, from), costOfOwning(workload, to)];
        const lane = entry(lanes, [from, to], () => ({ from, to, options: [] }));
        const option = entry(options, [from, to, shed, taken], () => ({ shed, taken, moves: [] }));
        if (option.moves.length === 0) lane.options.push(option);
        option.moves.push({ workload, rank: rank++ });
      }
    }
    for (const { moves } of options.values()) moves.reverse();
    this.lanes = [...lanes.values()];
    for (const lane of this.lanes) lane.options.sort((a, b) => closingOf(a) - closingOf(b));
  }

  /** Returns the move that brings two hosts' loads closest. Its workload is not offered again. */
  takeBest(lightest: string, leastGain: number): { workload: Workload; to: string } | undefined {
    const leastLoad = this.loads.get(lightest)!;
    let best: { workload: Workload; to: string; rank: number } | undefined;
    let bestScore = 0;
    for (const lane of this.lanes) {
      const { options } = lane;
      if (options.length === 0) continue;
      const from = this.loads.get(lane.from)!;
      const onto = lane.to === undefined ? leastLoad : this.loads.get(lane.to)!;
      const gap = from - onto;
      if (gap <= 0 || gap ** 2 < bestScore) continue;
      // The score is highest for a move that exactly closes the gap, so the search starts there and goes both ways.
      const peak = firstClosing(options, gap);
      for (let step = 1; step >= -1; step -= 2) {
        for (let at = step > 0 ? peak : peak - 1; at >= 0 && at < options.length; at += step) {
          const { shed, taken, moves } = options[at]!;
          const score = gap ** 2 - (from - shed - (onto + taken)) ** 2;
          if (score < bestScore - ROUNDING * from * gap) break;
          while (moves.length > 0 && this.moved.has(moves.at(-1)!.workload)) moves.pop();
          if (moves.length === 0) {
            options.splice(at, 1);
            if (step > 0) at--;
          }
          if (Math.min(shed, from - (onto + taken)) < leastGain || score < bestScore) continue;
          // If the lightest host has a workload's clients, that move costs less and is scored in that host's own lane.
          const move = moves.findLast(
            ({ workload }) => !this.moved.has(workload) && (lane.to !== undefined || !workload.work.has(lightest)),
          );
          if (!move || (score === bestScore && move.rank > (best?.rank ?? -1))) continue;
          [best, bestScore] = [{ ...move, to: lane.to ?? lightest }, score];
        }
      }
    }
    if (best) this.moved.add(best.workload);
    return best;
  }
}

/** How much such a move narrows the gap between the loads of its two hosts. */
function closingOf({ shed, taken }: Option): number {
  return shed + taken;
}

/** The index of the first option that closes the whole gap. */
function firstClosing(options: readonly Option[], gap: number): number {
  let [low, high] = [0, options.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (closingOf(options[middle]!) < gap) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The load that owning a workload adds to a host. The host would have to forward its own clients' requests anyway. */
function costOfOwning({ work }: Workload, host: string | undefined): number {
  return sum([...work.values()], Number) - FORWARDING_COST * (host === undefined ? 0 : (work.get(host) ?? 0));
}

function entry<T>(map: Map<string, T>, parts: readonly unknown[], make: () => T): T {
  const key = JSON.stringify(parts);
  if (!map.has(key)) map.set(key, make());
  return map.get(key)!;
}
