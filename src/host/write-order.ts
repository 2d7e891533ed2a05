/**
 * Keeps a disk's writes in the order of their arrival while they wait for a route. NBD promises no order among open writes,
 * but a guest may crash with a write open, reconnect, and write the same block again. The old write must not win then.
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
  isSuperseded(write: number): boolean {
    return write < this.latestAnswered;
  }

  /** Waits for a route. As soon as any waiting write has found one, all of them go on, in the order of their arrival. */
  wait(write: number, routing: Promise<unknown>): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiting.set(write, resolve);
      routing.then(
        () => this.releaseAll(),
        (error: Error) => {
          // Another write may have released this one already, and it may be waiting again under a new promise.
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
