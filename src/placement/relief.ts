/** Chooses what to move off datastores that are full or slow. `docs/balancing.md` gives the rules. */

export interface DatastoreState {
  readonly name: string;
  readonly usedBytes: number;
  readonly freeBytes: number;
  /** Zero for one that has not been written to lately. */
  readonly latencyMs: number;
  /** The speed that it is capable of, if that is known. */
  readonly bytesPerSecond: number | undefined;
}

/** The part of one disk's image that is in one datastore. */
export interface Holding {
  readonly disk: string;
  readonly datastore: string;
  readonly usedBytes: number;
  readonly writtenBytesPerSecond: number;
  readonly isSpanned: boolean;
  readonly isMovable: boolean;
}

export interface Relief {
  readonly holding: Holding;
  readonly to: string;
  readonly cause: 'full' | 'slow';
}

export interface ReliefSettings {
  /** A datastore that has used this percentage of its space, or more, is full. */
  readonly fullnessLimit: number;
  readonly slowMs: number;
}

/** A datastore takes a disk only if it then stays this many percentage points below the fullness limit. */
const FULLNESS_MARGIN = 10;

export function usedPercentOf({ usedBytes, freeBytes }: DatastoreState, addedBytes = 0): number {
  return (100 * (usedBytes + addedBytes)) / Math.max(usedBytes + freeBytes, 1);
}

export function troubleOf(datastore: DatastoreState, settings: ReliefSettings): Relief['cause'] | undefined {
  if (usedPercentOf(datastore) >= settings.fullnessLimit) return 'full';
  return datastore.latencyMs >= settings.slowMs ? 'slow' : undefined;
}

/**
 * Plans at most one move from each datastore and one to it, because a move changes the figures that the next would
 * need.
 * @param ranked the datastores, best first
 */
export function planRelief(
  ranked: readonly DatastoreState[],
  holdings: readonly Holding[],
  settings: ReliefSettings,
): Relief[] {
  // A target must be twice as quick as a datastore that counts as slow.
  const targets = new Set(ranked.filter(({ latencyMs }) => latencyMs < settings.slowMs / 2));
  const reliefs: Relief[] = [];
  for (const from of ranked.toReversed()) {
    const cause = troubleOf(from, settings);
    if (!cause) continue;
    const here = holdings.filter(({ datastore }) => datastore === from.name);
    const weightOf = (it: Holding): number => (cause === 'full' ? it.usedBytes : it.writtenBytesPerSecond);
    const isAlone = here.filter((it) => it.writtenBytesPerSecond > 0).length === 1;
    const fits = ({ usedBytes, isSpanned }: Holding, to: DatastoreState): boolean =>
      usedPercentOf(to, isSpanned ? usedBytes / 2 : usedBytes) <= settings.fullnessLimit - FULLNESS_MARGIN &&
      // A disk that slows a datastore on its own would slow an equal one too.
      (cause === 'full' || isSpanned || !isAlone || (to.bytesPerSecond ?? 0) > (from.bytesPerSecond ?? Infinity));
    for (const holding of here.sort((a, b) => weightOf(b) - weightOf(a))) {
      const isFree =
        holding.isMovable && weightOf(holding) > 0 && !reliefs.some((it) => it.holding.disk === holding.disk);
      const to = isFree && [...targets].find((it) => it !== from && fits(holding, it));
      if (!to) continue;
      reliefs.push({ holding, to: to.name, cause });
      targets.delete(to);
      break;
    }
  }
  return reliefs;
}
