import { expect } from 'chai';
import { mkdirSync, readFileSync, rmdirSync, rmSync, writeFileSync } from 'node:fs';
import { systemClock } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { SeededRandom } from '../fakes/random.js';
import { describeOnEachEngine } from '../support/engines.js';
import { GuestModel } from '../support/guest-model.js';
import { connectOnce } from '../support/nbd.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';

const CUTS = 4;
/** The guest takes no pauses, so that the cut comes in the middle of its writes. */
const NO_PAUSES = { after: (_, goOn) => systemClock.after(0, goOn) };

/**
 * A file system on a drive with a volatile cache. The drive is a loop device, and its cache is the page cache of an XFS
 * beneath it. Shutting that XFS down drops all that the file system on top has not had the drive flush.
 */
class Drive {
  constructor(box) {
    this.box = box;
  }

  async format(type) {
    const { box } = this;
    await box.must('truncate', '-s', '1G', 'below.xfs');
    await box.must('mkfs.xfs', '-q', 'below.xfs');
    box.defer(() => this.#unmount());
    await this.#mount('below.xfs', 'below');
    await box.must('truncate', '-s', '400M', 'below/drive.raw');
    await box.must(`mkfs.${type}`, '-q', 'below/drive.raw');
    await box.must('sync', '--file-system', 'below');
    await this.#mount('below/drive.raw', 'drive');
  }

  cutPower() {
    return this.box.asRoot('xfs_io', '-x', '-c', 'shutdown', 'below');
  }

  async powerUp() {
    await this.#unmount();
    await this.#mount('below.xfs', 'below');
    await this.#mount('below/drive.raw', 'drive');
  }

  #mounted = [];

  async #mount(file, name) {
    mkdirSync(this.box.path(name));
    await this.box.asRoot('mount', '-o', 'loop', file, name);
    this.#mounted.unshift({ file, name });
    await this.box.asRoot('chown', String(process.getuid()), name);
  }

  /** The kernel lets go of a loop device a moment after its file system is unmounted, and the one beneath is busy till then. */
  async #unmount() {
    const { box } = this;
    for (const { file, name } of this.#mounted.splice(0)) {
      await waitFor(`${name} to be unmounted`, () =>
        box.asRoot('umount', name).then(
          () => true,
          () => false,
        ),
      );
      // A mount namespace that another test has made meanwhile holds a copy of the mount, and the next `mount` would
      // then return the file system that was shut down. Removing the mount point ends all its copies.
      rmdirSync(box.path(name));
      await waitFor(`${file} to be let go`, async () => (await box.asRoot('losetup', '--associated', file)) === '');
    }
  }
}

describeOnEachEngine('a real power cut', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  for (const [type, order] of ['ext4', 'xfs', 'btrfs'].flatMap((type) => [
    [type, 'fifo'],
    [type, 'coalesce'],
  ])) {
    it(`loses no acknowledged write on ${type}, and leaves the datastore in order (${order})`, async () => {
      const random = new SeededRandom(Number(process.env.SEED ?? 1));
      const guest = new GuestModel(512 * KiB);
      const drive = new Drive(box);
      await drive.format(type);
      writeFileSync(box.path('drive/vm.raw'), guest.firstContents, { flush: true });
      await box.must('sync', 'drive');
      const image = () => readFileSync(box.path('drive/vm.raw'));
      const flags = ['drive/vm.raw', '--staging', 'drive/pool', '--staging-size', '16M', '--order', order];

      for (let cut = 0; cut < CUTS; cut++) {
        const server = await box.serve(...flags, '--window', random.pick(['500ms', '1h']));
        const client = await connectOnce(box.path('nbd.sock'));
        expect(await guest.checkRead(client)).to.equal(true);
        const target = guest.changes.length + 200 + random.below(1500);
        const working = guest.work(client, { random, process: NO_PAUSES }, Infinity, () => server.process.killed, 8);
        await waitFor('enough writes', () => guest.changes.length >= target);
        await drive.cutPower();
        await server.kill();
        await working;
        await drive.powerUp();
        if (order === 'fifo') guest.checkOrdered(image());
      }

      // One copy is drained with its pool, and the original does without.
      await box.must('cp', '-a', 'drive', 'copy');
      await box.must(FOREBAY, 'recover', 'copy/vm.raw', '--staging', 'copy/pool', '--image-moved');
      guest.checkComplete(readFileSync(box.path('copy/vm.raw')));
      rmSync(box.path('drive/pool'), { recursive: true });
      await box.must(FOREBAY, 'recover', 'drive/vm.raw', '--discard-staged', '--yes');
      guest.checkOrdered(image());
    });
  }
});
