import type { Lease } from '../log/lease.js';
import type { Clock } from '../util/clock.js';

/** A disk begins to rest once it has had nothing to do for this long. */
const REST_AFTER_MS = 2000;

/**
 * Whether a disk rests. A host may own a thousand disks that do nothing, so it leaves those out of the work that it does
 * for each disk several times a second, and renews their leases less often. No data depends on this: a rest changes only
 * how soon the host looks at the disk.
 */
export class Rest {
  isResting = false;
  /** Waking is part of every request, so it sets this flag and does not read the clock. */
  private wasWoken = true;
  private busyAtMs = 0;

  constructor(
    private readonly clock: Clock,
    private readonly lease: Pick<Lease, 'setResting'>,
    private readonly isIdle: () => boolean,
  ) {}

  wake(): void {
    this.wasWoken = true;
    if (this.isResting) this.lease.setResting((this.isResting = false));
  }

  beginIfIdle(): void {
    if (this.isResting) return;
    const nowMs = this.clock.nowMs();
    if (this.wasWoken || !this.isIdle()) this.busyAtMs = nowMs;
    this.wasWoken = false;
    if (nowMs - this.busyAtMs >= REST_AFTER_MS) this.lease.setResting((this.isResting = true));
  }
}
