/**
 * Bounds the memory that all clients together can make a server hold: the data of reads until it is sent, and the data
 * of writes until all of it has come. A write that has fully arrived is not counted, since it ends
 * without its client's help.
 *
 * A request that does not fit waits. These rules keep that wait short, whatever other clients do:
 *
 * - Every connection may hold 128 KiB, so a guest's small requests go on.
 * - A connection takes no more than it leaves free, so large requests leave room for smaller ones.
 * - While any request waits, connections whose clients have stopped reading or sending are closed.
 * - While any request waits, reads that are stuck in a disk's storage count only against that disk. So a hung datastore
 *   holds no other disk up, and two agents that forward to each other cannot each wait for the other's memory.
 * - Free memory goes to the newest request first, which lets it pass a crowd of stuck clients. A reserve for one request
 *   goes to the oldest, so that every request has its turn.
 */
import { LARGEST_PAYLOAD_BYTES } from '../nbd/wire.js';
import type { Clock } from '../util/clock.js';
import { KiB, MiB } from '../util/units.js';

const BUDGET_BYTES = 256 * MiB;
const SHARED_BYTES = BUDGET_BYTES - LARGEST_PAYLOAD_BYTES;
/** An account may always hold this much, even beyond the budget. */
const ALLOWANCE_BYTES = 128 * KiB;

/** Stalls are counted in checks and not in time, so that a pause of this process is not blamed on a client. */
const CHECK_EVERY_MS = 100;
const CHECKS_FOR_STORAGE = 10;
const CHECKS_FOR_CLIENT = 20;
/** A client that moves less than this in that many checks, and completes no request, is stuck. */
const LEAST_PROGRESS_BYTES = 512 * KiB;

/** A connection, as the budget sees it. */
interface Holder {
  /** The disk whose storage it reads. Writes have none, since they are counted only while they come in. */
  readonly disk: string | undefined;
  /** Whether the memory is held only because the client has yet to send or to read. */
  waitsForClient(): boolean;
  /** How many bytes have crossed the connection so far. */
  movedBytes(): number;
  /** Called when a request that had to wait has been given its memory. */
  onGranted(): void;
  /** Must close the connection. */
  onStuck(heldBytes: number): void;
}

/** What one connection holds for its reads, or for its writes. Only the budget changes it. */
export class Account {
  heldBytes = 0;
  /** How many checks have found it waiting for its client, and for storage, since those last made progress. */
  clientChecks = 0;
  storageChecks = 0;
  /** The holder's count when its client last made progress. */
  movedBytes = 0;
  /** Its reads are stuck in storage, so its bytes count only against its own disk. */
  isSetAside = false;
  isClosed = false;

  constructor(readonly holder: Holder) {}
}

export class MemoryBudget {
  /** The bytes that are held, except those that are set aside or in the reserve. */
  private sharedBytes = 0;
  private readonly setAsideBytes = new Map<string | undefined, number>();
  private reserveUser: Account | undefined;
  private readonly accounts = new Set<Account>();
  /** The bytes that each account waits for, oldest first. Only empty accounts wait: others ask again after a release. */
  private readonly waiting = new Map<Account, number>();
  private isChecking = false;
  private isGrantDue = false;

  constructor(private readonly clock: Clock) {}

  open(holder: Holder): Account {
    const account = new Account(holder);
    this.accounts.add(account);
    return account;
  }

  /** Releases all that the account holds. It is given nothing more. */
  close(account: Account): void {
    this.waiting.delete(account);
    this.accounts.delete(account);
    this.release(account, account.heldBytes);
    account.isClosed = true;
  }

  /** If this returns false, ask again after the account's next release. An empty account gets `onGranted` instead. */
  take(account: Account, bytes: number): boolean {
    const { heldBytes } = account;
    const isBusy = this.waiting.size > 0;
    if (account.isClosed || (isBusy && this.waiting.has(account))) return false;
    const mustLetOthersGo = heldBytes > 0 && (isBusy || account === this.reserveUser);
    if (heldBytes + bytes <= ALLOWANCE_BYTES || (!mustLetOthersGo && this.fits(account, bytes))) {
      this.count(account, bytes);
      return true;
    }
    if (heldBytes === 0) {
      this.waiting.set(account, bytes);
      this.grantSoon();
      this.keepChecking();
    }
    return false;
  }

  release(account: Account, bytes: number): void {
    if (account.isClosed || bytes === 0) return;
    account.clientChecks = account.storageChecks = 0;
    this.count(account, -bytes);
    if (account.heldBytes === 0) {
      account.isSetAside = false;
      if (account === this.reserveUser) this.reserveUser = undefined;
    }
    if (this.waiting.size > 0 && bytes > ALLOWANCE_BYTES) this.grantSoon();
  }

  /** Call this when storage has answered: memory that was set aside then counts against every disk again. */
  countInFull(account: Account): void {
    if (account.isSetAside) this.move(account, () => (account.isSetAside = false));
  }

  private fits({ heldBytes, holder }: Account, bytes: number): boolean {
    const freeBytes = SHARED_BYTES - this.sharedBytes - this.setAsideFor(holder);
    return heldBytes + bytes <= freeBytes - bytes;
  }

  private setAsideFor({ disk }: Holder): number {
    return this.setAsideBytes.get(disk) ?? 0;
  }

  private count(account: Account, bytes: number): void {
    account.heldBytes += bytes;
    if (account.isSetAside) {
      const totalBytes = this.setAsideFor(account.holder) + bytes;
      if (totalBytes > 0) this.setAsideBytes.set(account.holder.disk, totalBytes);
      else this.setAsideBytes.delete(account.holder.disk);
    } else if (account !== this.reserveUser) {
      this.sharedBytes += bytes;
    }
  }

  /** Moves an account's bytes to where they count after `change`. */
  private move(account: Account, change: () => void): void {
    const { heldBytes } = account;
    this.count(account, -heldBytes);
    change();
    this.count(account, heldBytes);
  }

  /** Grants in a microtask, because a holder must not be called back from within its own call. */
  private grantSoon(): void {
    if (this.isGrantDue) return;
    this.isGrantDue = true;
    queueMicrotask(() => {
      this.isGrantDue = false;
      this.grantWaiting();
    });
  }

  private grantWaiting(): void {
    const grant = (account: Account, bytes: number): void => {
      this.waiting.delete(account);
      this.count(account, bytes);
      account.holder.onGranted();
    };
    for (const [account, bytes] of [...this.waiting].reverse()) if (this.fits(account, bytes)) grant(account, bytes);
    if (this.reserveUser) return;
    for (const [account, bytes] of this.waiting) {
      if (this.setAsideFor(account.holder) > 0) continue;
      this.reserveUser = account;
      return grant(account, bytes);
    }
  }

  private keepChecking(): void {
    if (this.isChecking) return;
    this.isChecking = true;
    this.clock.after(CHECK_EVERY_MS, () => {
      this.isChecking = false;
      if (this.waiting.size === 0) return;
      for (const account of this.accounts) if (account.heldBytes > 0) this.check(account);
      this.grantWaiting();
      this.keepChecking();
    });
  }

  private check(account: Account): void {
    const { holder } = account;
    const movedBytes = holder.movedBytes();
    if (movedBytes - account.movedBytes >= LEAST_PROGRESS_BYTES) {
      account.movedBytes = movedBytes;
      account.clientChecks = 0;
    }
    if (holder.waitsForClient()) {
      if (++account.clientChecks >= CHECKS_FOR_CLIENT) holder.onStuck(account.heldBytes);
    } else if (holder.disk !== undefined && ++account.storageChecks >= CHECKS_FOR_STORAGE) {
      this.move(account, () => {
        account.isSetAside = true;
        if (account === this.reserveUser) this.reserveUser = undefined;
      });
    }
  }
}
