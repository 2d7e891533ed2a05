/** A disk changes pools or images only between epochs, so one that is due to is closed and opened again. */
import type { SharedState } from '../catalog/record.js';
import { sleep } from '../util/clock.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import type { HostDisk } from './host-disk.js';
import type { Host } from './host.js';
import { changeAsOwner } from '../engine/own-record.js';
import { findForOwning } from '../engine/owned-disk.js';
import type { OwnedDisk } from '../engine/owned-disk.js';
import { checkBeforeRetiring } from '../replica/retirement.js';
import { findSpare, stalePools } from '../replica/spares.js';

const LOOK_EVERY_MS = 1000;
const CHECK_TRIES = 3;
/** A pool that fails again and again is tried less and less often, since each failure makes the guest wait. */
const PAUSE_MS = { first: 2000, most: 60_000 };

interface Tries {
  lookedAtMs: number;
  reopenedAtMs: number;
  pauseMs: number;
}

export class Reopening {
  private readonly running = new Map<HostDisk, Promise<void>>();
  private readonly tries = new WeakMap<HostDisk, Tries>();

  constructor(private readonly host: Host) {}

  /** Called often. */
  check(disk: HostDisk): void {
    const { clock, logger } = this.host.env;
    const { owned } = disk;
    if (!owned || this.running.has(disk)) return;
    if (!isOutdated(this.host, owned)) {
      if (owned.maintenance) owned.maintenance.retirementRefusal = undefined;
      return;
    }
    const tries = this.triesOf(disk);
    const nowMs = clock.nowMs();
    if (nowMs < tries.lookedAtMs + LOOK_EVERY_MS) return;
    if (!owned.hasLostCopy && !owned.keeper.moveSwitch.hasSwitched && nowMs < tries.reopenedAtMs + tries.pauseMs)
      return;
    tries.lookedAtMs = nowMs;
    this.run(disk).catch((error: unknown) => {
      // The next check reads the whole backlog again, and a command that waits must get to see the refusal.
      if (owned.maintenance?.retirementRefusal) {
        tries.reopenedAtMs = clock.nowMs();
        tries.pauseMs = Math.min(2 * tries.pauseMs, PAUSE_MS.most);
      }
      logger.warn({ disk: disk.name, cause: errorMessage(error) }, 'cannot open the disk in its new place; retrying');
    });
  }

  /** Gives the disk the copies that it should have, as far as there are pools for them. */
  run(disk: HostDisk): Promise<void> {
    const running = this.running.get(disk) ?? this.reopen(disk).finally(() => this.running.delete(disk));
    this.running.set(disk, running);
    return running;
  }

  private async reopen(disk: HostDisk): Promise<void> {
    const { env, id, storage } = this.host;
    const { owned } = disk;
    if (!owned || !isOutdated(this.host, owned)) return;
    const { hasLostCopy, keeper, pools, shared } = owned;
    const isShort = !hasLostCopy && !keeper.moveSwitch.hasSwitched && lacksZone(this.host, pools, shared);
    if (isShort && !(await makeUpFor(this.host, owned))) return;
    // Tried first, so that a datastore that is down does not take a working disk with it.
    await (await findForOwning(this.host, await storage.readDisk(disk.name))).image.close();
    await this.checkCopiesThatStay(owned);
    const tries = this.triesOf(disk);
    if (env.clock.nowMs() - tries.reopenedAtMs > 2 * PAUSE_MS.most) tries.pauseMs = PAUSE_MS.first;
    else if (isShort) tries.pauseMs = Math.min(2 * tries.pauseMs, PAUSE_MS.most);
    tries.reopenedAtMs = env.clock.nowMs();
    await disk.release(id, (current) =>
      current === owned ? Promise.resolve() : Promise.reject(new ForebayError(`disk ${disk.name} has moved meanwhile`)),
    );
    await disk.reach();
  }

  /** A check that keeps failing calls the move off, so that the log stays in the pools that it came from. */
  private async checkCopiesThatStay(owned: OwnedDisk): Promise<void> {
    const { host } = this;
    const { disk, entry, keeper, maintenance } = owned;
    // Such a disk must be opened again at once. It keeps all its copies then, and is checked afterwards.
    if (!maintenance || owned.hasLostCopy || keeper.moveSwitch.hasSwitched) return;
    for (let failures = 1; ; failures++) {
      try {
        await checkBeforeRetiring(host, owned);
        maintenance.retirementRefusal = undefined;
        return;
      } catch (error) {
        if (owned.hasLostCopy) return;
        if (disk.isClosed) throw error;
        if (failures < CHECK_TRIES) {
          await sleep(host.env.clock, LOOK_EVERY_MS);
          continue;
        }
        maintenance.retirementRefusal =
          `the log of disk ${entry.name} cannot leave its pool: ${errorMessage(error)}. No copy was given up. ` +
          `See what is affected with: forebay log verify ${owned.place.commandArguments}`;
        if (owned.shared.wantedPools) await changeAsOwner(host, owned, () => ({ wantedPools: undefined }));
        throw new ForebayError(maintenance.retirementRefusal);
      }
    }
  }

  private triesOf(disk: HostDisk): Tries {
    const tries = this.tries.get(disk) ?? { lookedAtMs: -Infinity, reopenedAtMs: -Infinity, pauseMs: PAUSE_MS.first };
    this.tries.set(disk, tries);
    return tries;
  }
}

/** The pool in another zone that could take a copy now. */
export async function spareFor(host: Host, { disk, latest, pools }: OwnedDisk): Promise<string | undefined> {
  const wanted = { beside: pools, excluded: stalePools(latest.record.shared), bytes: disk.log.heldBytes };
  return (await findSpare(host, { ...wanted, isTrial: true }))?.pool;
}

/**
 * Gives whether a zone can be added. The next opening adds a copy that is missing. One of two in a zone is moved, and
 * never just given up, since it may hold the only good version of a block.
 */
async function makeUpFor(host: Host, owned: OwnedDisk): Promise<boolean> {
  const spare = await spareFor(host, owned);
  const { pools } = owned;
  if (spare === undefined || pools.length === 1) return spare !== undefined;
  const wantedPools = [pools[0]!, spare];
  await changeAsOwner(host, owned, (shared) => (lacksZone(host, pools, shared) ? { wantedPools } : {}));
  return true;
}

/** A move ends in as many zones as there are copies. */
function lacksZone({ placement }: Host, pools: readonly string[], { copies, wantedPools }: SharedState): boolean {
  return !wantedPools && copies > 1 && placement.countZones(pools) < copies;
}

/** Even with no other pool to go to, a disk that has lost one needs a new cache. */
function isOutdated(host: Host, { hasLostCopy, keeper, latest, pools, shared }: OwnedDisk): boolean {
  const { copies, wantedPools = [] } = shared;
  if (hasLostCopy || keeper.moveSwitch.hasSwitched || lacksZone(host, pools, shared)) return true;
  const filling = pools[latest.record.pools.findIndex((copy) => copy.fromEpoch)];
  if (filling !== undefined) return pools.length > copies && !wantedPools.includes(filling);
  return pools.length !== copies || wantedPools.some((pool) => !pools.includes(pool));
}
