/** Decides which of a host's disks are being opened, so that a client does not wait behind a thousand idle disks. */
import type { ClusterEntry } from '../catalog/catalog.js';
import type { Clock } from '../util/clock.js';

/** How many disks that somebody waits for are opened at once, in each lane. */
const SLOTS_ON_DEMAND = 24;
/** How many other disks are opened at once, in all lanes together. */
const SLOTS_IN_BACKGROUND = 16;
/**
 * An opening gives up its slot when no opening in its lane has ended for this long, since that storage seems to hang.
 * While some end, it keeps the slot: storage that is only slow would be slower still with more openings at once.
 */
const OVERDUE_MS = 1000;

/** The openings of the disks that have the same datastore and the same pools, and so hang together. */
interface Lane {
  /** Each waiting opening, with the function that lets it go on. */
  readonly onDemand: Map<Opening, () => void>;
  readonly resuming: Map<Opening, () => void>;
  readonly inBackground: Map<Opening, () => void>;
  running: number;
  overdue: number;
  /** How many slots have been given back. */
  ended: number;
}

/** One try at opening one disk. */
export interface Opening {
  /** A client or a command waits for the disk. */
  isDemanded: boolean;
}

export class OpeningQueue {
  private readonly lanes = new Map<string, Lane>();
  private readonly laneOf = new Map<Opening, Lane>();
  /** For each opening that has a slot, the function that gives it back. */
  private readonly slots = new Map<Opening, () => void>();
  private runningInBackground = 0;

  constructor(private readonly clock: Clock) {}

  /** Resolves once the opening has a slot, and gives whether it had to wait. The caller must `leave` in the end. */
  async enter(opening: Opening, { record: { shared } }: ClusterEntry): Promise<boolean> {
    if (this.laneOf.has(opening)) return false;
    const key = JSON.stringify([shared.datastore, ...shared.pools]);
    const lane = this.lanes.get(key) ?? newLane();
    this.lanes.set(key, lane);
    this.laneOf.set(opening, lane);
    const admitted = this.join(opening, opening.isDemanded ? lane.onDemand : lane.inBackground);
    const mustWait = !this.slots.has(opening);
    await admitted;
    return mustWait;
  }

  /** Puts an opening ahead of those that nobody waits for. */
  demand(opening: Opening): void {
    opening.isDemanded = true;
    const lane = this.laneOf.get(opening);
    const proceed = lane?.inBackground.get(opening);
    if (!lane || !proceed) return;
    lane.inBackground.delete(opening);
    lane.onDemand.set(opening, proceed);
    this.admit();
  }

  /**
   * Gives the slot to another disk during a wait that uses no storage. In the background, the opening then goes to the
   * back of the queue, so that all the disks' waits for their earlier owners are over as soon as can be.
   */
  async stepAside(opening: Opening, wait: Promise<void>): Promise<void> {
    this.slots.get(opening)?.();
    await wait;
    const lane = this.laneOf.get(opening);
    if (lane) await this.join(opening, opening.isDemanded ? lane.resuming : lane.inBackground);
  }

  /** An opening that is still waiting goes on at once, without a slot. */
  leave(opening: Opening): void {
    const lane = this.laneOf.get(opening);
    this.laneOf.delete(opening);
    for (const queue of lane ? [lane.resuming, lane.onDemand, lane.inBackground] : []) {
      queue.get(opening)?.();
      queue.delete(opening);
    }
    this.slots.get(opening)?.();
  }

  private join(opening: Opening, queue: Lane['onDemand']): Promise<void> {
    return new Promise((resolve) => {
      queue.set(opening, resolve);
      this.admit();
    });
  }

  private admit(): void {
    for (const lane of this.lanes.values()) {
      for (const queue of [lane.resuming, lane.onDemand])
        while (queue.size > 0 && lane.running < SLOTS_ON_DEMAND) this.startFirst(lane, queue);
      // Overdue openings count here, so that storage which hangs is given no more than one set of them.
      const hasSlot = (): boolean =>
        Math.max(this.runningInBackground, lane.running + lane.overdue) < SLOTS_IN_BACKGROUND;
      while (lane.inBackground.size > 0 && hasSlot()) this.startFirst(lane, lane.inBackground);
    }
  }

  private startFirst(lane: Lane, queue: Lane['onDemand']): void {
    const [opening, proceed] = queue.entries().next().value!;
    const inBackground = Number(queue === lane.inBackground);
    const stopRunning = (): void => {
      lane.running--;
      this.runningInBackground -= inBackground;
    };
    let isOverdue = false;
    let cancel: () => void;
    const watch = (ended: number): void => {
      cancel = this.clock.after(OVERDUE_MS, () => {
        if (lane.ended > ended) return watch(lane.ended);
        isOverdue = true;
        lane.overdue++;
        stopRunning();
        this.admit();
      });
    };
    watch(lane.ended);
    this.slots.set(opening, () => {
      this.slots.delete(opening);
      cancel();
      lane.ended++;
      if (isOverdue) lane.overdue--;
      else stopRunning();
      this.admit();
    });
    queue.delete(opening);
    lane.running++;
    this.runningInBackground += inBackground;
    proceed();
  }
}

function newLane(): Lane {
  return { onDemand: new Map(), resuming: new Map(), inBackground: new Map(), running: 0, overdue: 0, ended: 0 };
}
