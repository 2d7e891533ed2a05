/** Decides which of a host's disks are being opened, so that a client does not wait behind a thousand idle disks. */
import type { ClusterEntry } from '../catalog/catalog.js';
import type { Clock } from '../util/clock.js';

/** How many disks that somebody waits for are opened at once, on each storage. */
const SLOTS_ON_DEMAND = 24;
/** How many other disks are opened at once, on all storage together. */
const SLOTS_IN_BACKGROUND = 16;
/**
 * An opening gives up its slot when no opening on its storage has ended for this long, since that storage seems to hang.
 * While some end, it keeps the slot: storage that is only slow would be slower still with more openings at once.
 */
const OVERDUE_MS = 1000;

/** The openings of the disks that have the same datastore and the same pools, and so hang together. */
interface StorageQueue {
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
  private readonly byStorage = new Map<string, StorageQueue>();
  private readonly storageOf = new Map<Opening, StorageQueue>();
  /** For each opening that has a slot, the function that gives it back. */
  private readonly slots = new Map<Opening, () => void>();
  private runningInBackground = 0;

  constructor(private readonly clock: Clock) {}

  /** Resolves once the opening has a slot, and gives whether it had to wait. The caller must `leave` in the end. */
  async enter(opening: Opening, { record: { shared } }: ClusterEntry): Promise<boolean> {
    if (this.storageOf.has(opening)) return false;
    const key = JSON.stringify([shared.datastore, ...shared.pools]);
    const storage = this.byStorage.get(key) ?? newStorageQueue();
    this.byStorage.set(key, storage);
    this.storageOf.set(opening, storage);
    const admitted = this.join(opening, opening.isDemanded ? storage.onDemand : storage.inBackground);
    const mustWait = !this.slots.has(opening);
    await admitted;
    return mustWait;
  }

  /** Puts an opening ahead of those that nobody waits for. */
  demand(opening: Opening): void {
    opening.isDemanded = true;
    const storage = this.storageOf.get(opening);
    const proceed = storage?.inBackground.get(opening);
    if (!storage || !proceed) return;
    storage.inBackground.delete(opening);
    storage.onDemand.set(opening, proceed);
    this.admit();
  }

  /**
   * Gives the slot to another disk during a wait that uses no storage. In the background, the opening then goes to the
   * back of the queue, so that all the disks' waits for their earlier owners are over as soon as can be.
   */
  async stepAside(opening: Opening, wait: Promise<void>): Promise<void> {
    this.slots.get(opening)?.();
    await wait;
    const storage = this.storageOf.get(opening);
    if (storage) await this.join(opening, opening.isDemanded ? storage.resuming : storage.inBackground);
  }

  /** An opening that is still waiting goes on at once, without a slot. */
  leave(opening: Opening): void {
    const storage = this.storageOf.get(opening);
    this.storageOf.delete(opening);
    for (const queue of storage ? [storage.resuming, storage.onDemand, storage.inBackground] : []) {
      queue.get(opening)?.();
      queue.delete(opening);
    }
    this.slots.get(opening)?.();
  }

  private join(opening: Opening, queue: StorageQueue['onDemand']): Promise<void> {
    return new Promise((resolve) => {
      queue.set(opening, resolve);
      this.admit();
    });
  }

  private admit(): void {
    for (const storage of this.byStorage.values()) {
      for (const queue of [storage.resuming, storage.onDemand])
        while (queue.size > 0 && storage.running < SLOTS_ON_DEMAND) this.startFirst(storage, queue);
      // Overdue openings count here, so that storage which hangs is given no more than one set of them.
      const hasSlot = (): boolean =>
        Math.max(this.runningInBackground, storage.running + storage.overdue) < SLOTS_IN_BACKGROUND;
      while (storage.inBackground.size > 0 && hasSlot()) this.startFirst(storage, storage.inBackground);
    }
  }

  private startFirst(storage: StorageQueue, queue: StorageQueue['onDemand']): void {
    const [opening, proceed] = queue.entries().next().value!;
    const inBackground = Number(queue === storage.inBackground);
    const stopRunning = (): void => {
      storage.running--;
      this.runningInBackground -= inBackground;
    };
    let isOverdue = false;
    let cancel: () => void;
    const watch = (ended: number): void => {
      cancel = this.clock.after(OVERDUE_MS, () => {
        if (storage.ended > ended) return watch(storage.ended);
        isOverdue = true;
        storage.overdue++;
        stopRunning();
        this.admit();
      });
    };
    watch(storage.ended);
    this.slots.set(opening, () => {
      this.slots.delete(opening);
      cancel();
      storage.ended++;
      if (isOverdue) storage.overdue--;
      else stopRunning();
      this.admit();
    });
    queue.delete(opening);
    storage.running++;
    this.runningInBackground += inBackground;
    proceed();
  }
}

function newStorageQueue(): StorageQueue {
  return { onDemand: new Map(), resuming: new Map(), inBackground: new Map(), running: 0, overdue: 0, ended: 0 };
}
