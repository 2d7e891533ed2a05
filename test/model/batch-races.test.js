import { expect } from 'chai';
import { KiB, MiB } from '../../src/util/units.js';
import { GuestModel } from '../support/guest-model.js';
import { HOUR_MS, Machine } from '../support/machine.js';

const DISK_BYTES = 96 * KiB;
const SECTOR_BYTES = 512;

/** Stages 100 small commits, which only a drain destages. */
async function withCommits() {
  const guest = new GuestModel(DISK_BYTES, SECTOR_BYTES);
  const machine = new Machine(1, guest.firstContents, { order: 'coalesce', capacityBytes: 8 * MiB, rewindMs: HOUR_MS });
  machine.copyStepBytes = 4 * KiB;
  await machine.run(async () => {
    const disk = await machine.open();
    for (let left = 100; left > 0; left--) {
      await guest.change(disk, 'write', machine.random.below(DISK_BYTES / SECTOR_BYTES - 8) * SECTOR_BYTES, 4 * KiB);
      await guest.flush(disk);
    }
    await machine.sleep(1000);
  });
  return { guest, machine };
}

/** Kills the process once the batch of those commits has reached the middle of the image. */
async function killInBatch() {
  const { guest, machine } = await withCommits();
  const secondHalf = () => machine.image.bytes.subarray(DISK_BYTES / 2);
  const before = Buffer.from(secondHalf());
  await machine.run(
    () =>
      new Promise((resolve, reject) => {
        machine.onStep = () => secondHalf().equals(before) || resolve(machine.kill());
        machine.disk.drain().then(() => reject(new Error('the batch was never half applied')), reject);
      }),
  );
  machine.onStep = () => {};
  return { guest, machine };
}

/** From now on the image takes nothing until a journal has been cut back. Overwriting a commit block needs no room. */
function fillDatastore(machine) {
  let isFull = true;
  machine.faults = (operation) => void (isFull &&= operation !== 'shrink');
  const { boot } = machine;
  machine.boot = () => {
    const { device } = boot.call(machine);
    const write = device.write.bind(device);
    device.write = (...call) =>
      isFull ? Promise.reject(Object.assign(new Error('no space'), { code: 'ENOSPC' })) : write(...call);
    return machine;
  };
}

describe('a batch that meets a second mishap', () => {
  it("hands the last owner's reserve to the image", async () => {
    const { guest, machine } = await killInBatch();
    fillDatastore(machine);
    await machine.run(async () => (await machine.open()).drain());
    guest.checkComplete(machine.image.bytes);
  });

  it('hands its reserve to the image when the pool is lost', async () => {
    const { guest, machine } = await killInBatch();
    fillDatastore(machine);
    await machine.run(() => machine.discardStaged());
    guest.checkComplete(machine.image.bytes);
  });

  it('is not followed by a shorter one if its journal is gone', async () => {
    const { guest, machine } = await killInBatch();
    machine.journals.clear();
    await machine.run(async () => {
      // The small pool would make smaller batches.
      const disk = await machine.open({ capacityBytes: 2 * MiB });
      await new Promise((resolve, reject) => {
        machine.onStep = () => disk.status().destagedBytes > 0 && resolve(machine.kill());
        disk.drain().then(resolve, reject);
      });
      machine.onStep = () => {};
      await machine.discardStaged();
    });
    guest.checkOrdered(machine.image.bytes);
  });

  it('leaves no commit in a journal that the next owner cannot remove', async () => {
    const { machine } = await killInBatch();
    const [[, journal]] = machine.journals;
    machine.faults = (operation, target) =>
      operation === 'remove' && target === 'journal' ? { error: 'EIO' } : undefined;
    await machine.run(async () => {
      await (await machine.open()).drain();
      await machine.sleep(30_000);
    });
    // A catalog that was put back would name this file again.
    expect(journal.bytes.subarray(0, 4 * KiB).some(Boolean)).to.equal(false);
  });

  it('counts its journal as progress after a failure that is over', async () => {
    const { guest, machine } = await withCommits();
    await machine.run(async () => {
      machine.kill();
      const disk = await machine.open();
      await machine.sleep(500);
      const segment = disk.log.oldestDirtySegment();
      segment.recordsFrom = () => {
        delete segment.recordsFrom;
        return Promise.reject(Object.assign(new Error('the pool failed once'), { code: 'EIO' }));
      };
      machine.faults = (operation, target) => (operation === 'flush' && target === 'image' ? { delayMs: 2000 } : {});
      await disk.drain();
      expect(disk.destager.errors).to.equal(1);
    });
    guest.checkComplete(machine.image.bytes);
  });
});
