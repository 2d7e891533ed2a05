/**
 * Keeps a disk's writes in the order of their arrival while they wait for a route. A client may leave with a write open,
 * come back and overwrite it, and the old connection stays until that write has ended.
 */
export class WriteOrder {
  private arrivals = 0;
  private latestSent = 0;
  private latestAnswered = 0;
  private readonly waiting = new Map<number, () => void>();

  get hasWaiting(): boolean {
    return this.waiting.size > 0;
  }

  /** Gives a new write its number. */
  arrive(): number {
    return ++this.arrivals;
  }

  send(write: number): void {
    this.latestSent = Math.max(this.latestSent, write);
  }

  answer(write: number): void {
    this.latestAnswered = Math.max(this.latestAnswered, write);
  }

  /** Whether a later write has been sent. */
  isOvertaken(write: number): boolean {
    return write < this.latestSent;
  }

  /** Whether a later write has succeeded. */
  isOutdone(write: number): boolean {
    return write < this.latestAnswered;
  }

  /** Whichever write finds the route, all go on at once and in order. */
  wait(write: number, routing: Promise<unknown>): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiting.set(write, resolve);
      routing.then(
        () => this.releaseAll(),
        (error: Error) => {
          // The write may have been released by another, and be waiting anew.
          if (this.waiting.get(write) === resolve) this.waiting.delete(write);
          reject(error);
        },
      );
    });
  }

  private releaseAll(): void {
    for (const [, goOn] of [...this.waiting].sort(([a], [b]) => a - b)) goOn();
    this.waiting.clear();
  }
}
