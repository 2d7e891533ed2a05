/** A batch that is committed and half applied meets each of the other things that can happen to a cluster's disk. */
import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { ignore, IoError } from '../../src/util/errors.js';
import { KiB } from '../../src/util/units.js';
import { readAll } from '../soak/generations.js';
import { DISK_BYTES } from '../soak/guest.js';
import { Scene } from '../soak/scene.js';
import { failureOf } from '../support/seeds.js';
import { recoverOffline } from '../support/simulated-recover.js';

const BLOCK_BYTES = 4 * KiB;
const BLOCKS = DISK_BYTES / BLOCK_BYTES;
/** At the first rate a batch takes a step every other second, and at the second it all but stands still. */
const RATES = { slow: 2 * KiB, still: 1 };
const NO_LIMIT = { command: 'setRate', datastore: 'slow', bytesPerSecond: null };

/** The first guest's disk, in the order `coalesce`. */
class Subject {
  /** What the disk holds after the last commit of the batch that `halfApply` has stopped. */
  afterBatch = undefined;

  static play(work, options) {
    return Scene.play({ copyStepBytes: BLOCK_BYTES, ...options }, async (scene) => {
      const { site, guest } = scene;
      const vm = Object.assign(new Subject(), { scene, site, guest });
      site.config.destage.order = 'coalesce';
      await vm.ask('set', { order: 'coalesce' });
      await work(vm, scene, site);
      expect(guest.model.failures).to.deep.equal([]);
    });
  }

  get journals() {
    return [...this.site.images.keys()].filter((path) => path.endsWith('.journal'));
  }

  get history() {
    return this.scene.record.shared.history;
  }

  get otherHost() {
    return this.site.hosts.find((host) => host !== this.scene.owner);
  }

  /** Whether the image alone is a state that the guest could have left. */
  get isOrdered() {
    try {
      this.guest.model.checkOrdered(this.scene.image);
      return true;
    } catch {
      return false;
    }
  }

  ask(command, fields) {
    return this.scene.ask({ command, disk: 'vm1', disks: ['vm1'], ...fields });
  }

  read(name = 'vm1') {
    const host = this.site.hosts.find((it) => it.handlers);
    return this.scene.until(`${name} to be read`, () => readAll(this.site, name, host));
  }

  async expectHolds(name, contents) {
    expect((await this.read(name)).equals(contents), name).to.equal(true);
  }

  /** Writes and flushes blocks from the last one down, which is against a batch's order. Gives the disk's contents. */
  async commit(blocks = BLOCKS) {
    const { guest } = this;
    for (let block = BLOCKS - 1; block >= BLOCKS - blocks; block--) {
      await guest.model.change(guest, 'write', block * BLOCK_BYTES, BLOCK_BYTES);
      await guest.model.flush(guest);
    }
    return this.read();
  }

  async snapshot(name) {
    await this.ask('createSnapshot', { name });
    return this.read();
  }

  async setRate(bytesPerSecond, datastores = ['slow']) {
    for (const datastore of datastores) await this.ask('setRate', { datastore, bytesPerSecond });
    await sleep(this.site.clock, 2000);
  }

  /** @param beforeBatch runs when the batch's records are staged, and before it is planned */
  async halfApply(beforeBatch = ignore) {
    this.afterBatch = await this.commit();
    await beforeBatch();
    await this.setRate(RATES.slow);
    this.scene.owned.control.drain().catch(ignore);
    await this.scene.until('the batch to reach the image', () => !this.isOrdered);
    await this.setRate(RATES.still);
    this.expectHalfApplied();
  }

  expectHalfApplied() {
    expect(this.isOrdered, 'the image is ordered').to.equal(false);
    expect(this.journals).to.deep.equal([this.scene.record.journal]);
  }

  /** From the moment at which the image has the whole batch, it must be in order after every change. */
  expectFifoAfterBatch() {
    let isOver = false;
    const check = (target) => {
      if (target !== 'image') return;
      isOver ||= this.scene.image.equals(this.afterBatch);
      if (isOver && !this.isOrdered) this.site.fail('the image is out of order after the batch');
    };
    for (const host of this.site.hosts) host.onLanded = check;
    return () => expect(isOver, 'the image has held the whole batch').to.equal(true);
  }

  /** The site's checks know only disks that last, and that keep their size. */
  stopChecking() {
    this.guest.disconnect();
    this.site.guests.length = 0;
  }

  async drain() {
    const contents = await this.read();
    await this.setRate(null);
    await this.ask('drain');
    expect(this.scene.image.equals(contents), 'the drained image').to.equal(true);
  }

  /** Kills all agents, gives the staged writes up, and starts the agents again. The disk must hold the whole batch. */
  async discard() {
    const { site } = this;
    this.guest.durability.isLost = true;
    this.guest.disconnect();
    for (const host of site.hosts) host.kill();
    expect(await recoverOffline(site, (cluster) => cluster.discard('vm1'))).to.include({ found: 'batch' });
    expect(this.journals).to.deep.equal([]);
    await Promise.all(site.hosts.map((host) => host.start()));
    await this.expectHolds('vm1', this.afterBatch);
    await this.scene.until('a coordinator', () => site.hosts[0].command(NO_LIMIT));
  }

  async move(...datastores) {
    await this.ask('moveImage', { datastores });
    await this.ask('awaitMove', { datastores });
  }
}

/** Each test runs twice: the owner finishes the batch from the log, or `recover` does from the journal alone. */
function itEitherWay(name, work, options) {
  for (const end of ['drain', 'discard'])
    it(`${name}, and ends with a ${end}`, () => Subject.play((vm, ...more) => work(vm, end, ...more), options));
}

describe('a half-applied batch', () => {
  itEitherWay('keeps the snapshots before, at and after it', async (vm, end, scene) => {
    const held = { older: await vm.snapshot('older') };
    await vm.commit(3);
    held.before = await vm.snapshot('before');
    await vm.drain();
    await vm.halfApply(async () => {
      held.at = await vm.snapshot('at');
      await vm.commit();
    });
    held.after = await vm.snapshot('after');
    await vm.commit(3);
    for (const [name, contents] of Object.entries(held)) await vm.expectHolds(`vm1@${name}`, contents);
    vm.expectHalfApplied();
    await vm[end]();
    const kept = end === 'drain' ? Object.keys(held) : ['older', 'before'];
    await scene.until('the deletions to end', () => vm.history.snapshots.every((it) => !it.isDeleting));
    expect((await vm.ask('listSnapshots')).map(({ name }) => name)).to.have.members(kept);
    for (const name of kept) await vm.expectHolds(`vm1@${name}`, held[name]);
  });

  it('allows no snapshot of a moment within it', () =>
    Subject.play(async (vm, scene, site) => {
      await vm.commit(2);
      await sleep(site.clock, 100);
      const atMs = Math.round(scene.owner.process.wallMs());
      await sleep(site.clock, 100);
      await vm.halfApply();
      const { message } = await failureOf(vm.ask('createSnapshot', { name: 'past', atMs }));
      expect(message).to.match(/reaches back to/);
    }));

  for (const [deleted, kept] of [
    ['newer', 'older'],
    ['older', 'newer'],
  ]) {
    itEitherWay(`lets the ${deleted} of two snapshots be deleted`, async (vm, end, scene) => {
      const held = { older: await vm.snapshot('older') };
      await vm.commit(3);
      held.newer = await vm.snapshot('newer');
      await vm.drain();
      await vm.halfApply();
      await vm.setRate(RATES.slow);
      await vm.ask('deleteSnapshot', { name: deleted });
      await vm.setRate(RATES.still);
      await vm.expectHolds(`vm1@${kept}`, held[kept]);
      vm.expectHalfApplied();
      await vm[end]();
      await scene.until('the deletion to end', () => vm.history.snapshots.length === 1);
      await vm.expectHolds(`vm1@${kept}`, held[kept]);
    });
  }

  itEitherWay('reaches a mirror that is filled meanwhile', async (vm, end) => {
    await vm.halfApply();
    await vm.ask('createMirror', { name: 'm', datastore: 'spare' });
    await vm.ask('awaitCopy', { name: 'm' });
    vm.expectHalfApplied();
    await vm[end]();
    await vm.ask('splitMirrors', { name: 'm' });
    await vm.ask('awaitCopy', { name: 'm' });
    await vm.expectHolds('vm1-m', vm.afterBatch);
  });

  it('is whole in a mirror that is split meanwhile', () =>
    Subject.play(async (vm) => {
      await vm.ask('createMirror', { name: 'm', datastore: 'spare' });
      await vm.ask('awaitCopy', { name: 'm' });
      await vm.halfApply();
      const atSplit = await vm.commit(3);
      await vm.ask('splitMirrors', { name: 'm' });
      await vm.commit();
      vm.expectHalfApplied();
      expect(vm.history.mirrors[0].state).to.equal('current');
      await vm.drain();
      await vm.ask('awaitCopy', { name: 'm' });
      await vm.expectHolds('vm1-m', atSplit);
    }));

  itEitherWay('reaches a mirror that was split before it, and is resynced afterwards', async (vm, end) => {
    const atSplit = await vm.read();
    const split = () => vm.ask('splitMirrors', { name: 'm' }).then(() => vm.ask('awaitCopy', { name: 'm' }));
    await vm.ask('createMirror', { name: 'm', datastore: 'spare' });
    await split();
    await vm.halfApply();
    await vm[end]();
    await vm.expectHolds('vm1-m', atSplit);
    await vm.ask('resyncMirror', { name: 'm', mayDiscard: false });
    await split();
    await vm.expectHolds('vm1-m', vm.afterBatch);
  });

  for (const datastores of [['spare'], ['spare', 'third']]) {
    itEitherWay(`follows a move to ${datastores.join(' and ')}`, async (vm, end, scene, site) => {
      const before = await vm.snapshot('before');
      await vm.commit();
      await vm.drain();
      // The snapshot's file is copied after the image, so a low rate at the target keeps the switch waiting.
      await vm.setRate(RATES.slow, datastores);
      await vm.ask('moveImage', { datastores });
      await scene.until('the image to be copied', () => vm.history.mirrors[0].state === 'current');
      await vm.setRate(RATES.still, datastores);
      await vm.halfApply();
      await vm.setRate(RATES.slow, datastores);
      await scene.until('the switch', () => scene.record.shared.datastore === 'spare');
      vm.expectHalfApplied();
      await vm[end]();
      await vm.ask('awaitMove', { datastores });
      await vm.expectHolds('vm1@before', before);
      expect([...site.images.keys()].filter((path) => path.startsWith('/slow/'))).to.deep.equal([]);
    });
  }

  it('moves off a datastore that has no room for its rest, and leaves nothing there', () =>
    Subject.play(async (vm, scene, site) => {
      await vm.halfApply();
      for (const image of site.images.values())
        image.onChange.add((operation) => {
          if (operation !== 'flush') throw new IoError('ENOSPC', 'the datastore is full');
        });
      await vm.setRate(null);
      await scene.until('destaging to fail', async () => (await scene.status()).destageError);
      vm.expectHalfApplied();
      await vm.move('spare');
      await scene.until('the journal to go', () => vm.journals.length === 0 && !scene.record.journal);
      expect(scene.image.equals(vm.afterBatch)).to.equal(true);
    }));

  itEitherWay('has one journal for all the parts of a spanned disk', async (vm, end, scene) => {
    await vm.move('slow', 'spare');
    expect(scene.record.shared.span.parts).to.have.length(2);
    await vm.halfApply();
    await vm[end]();
  });

  itEitherWay('does not hold a handover up', async (vm, end, scene, site) => {
    await vm.halfApply();
    const next = vm.otherHost;
    const startedMs = site.clock.nowMs();
    await vm.ask('move', { host: next.id });
    expect(site.clock.nowMs() - startedMs).to.be.below(1000);
    expect(scene.owner).to.equal(next);
    await vm.commit();
    vm.expectHalfApplied();
    await vm[end]();
  });

  itEitherWay('outlasts a takeover', async (vm, end, scene) => {
    await vm.halfApply();
    const { owner } = scene;
    await scene.crashOwner();
    await vm.commit();
    expect(scene.owner).not.to.equal(owner);
    vm.expectHalfApplied();
    await vm[end]();
  });

  itEitherWay('outlasts a resize', async (vm, end, scene, site) => {
    await vm.halfApply();
    const { journal } = scene.record;
    vm.stopChecking();
    await vm.ask('resize', { sizeBytes: 2 * DISK_BYTES });
    vm.afterBatch = Buffer.concat([vm.afterBatch], 2 * DISK_BYTES);
    await vm.expectHolds('vm1', vm.afterBatch);
    const isWhole = () => site.images.get('/slow/vm1.raw').medium.bytes.equals(vm.afterBatch);
    expect([isWhole(), vm.journals]).to.deep.equal([false, [journal]]);
    await (end === 'discard' ? vm.discard() : vm.setRate(null).then(() => vm.ask('drain')));
    expect(isWhole()).to.equal(true);
  });

  const toFifo = {
    'a change of order': (vm) => vm.ask('set', { order: 'fifo' }),
    'a change of order and a takeover': (vm) => vm.ask('set', { order: 'fifo' }).then(() => vm.scene.crashOwner()),
    'tying the disk to a VM': async (vm) => {
      for (const disk of ['vm1', 'vm2']) await vm.ask('setVm', { disk, vm: 'guest' });
    },
  };
  for (const [what, change] of Object.entries(toFifo)) {
    it(`is finished unasked after ${what}, and what follows it goes in order`, () =>
      Subject.play(
        async (vm, scene) => {
          await vm.halfApply();
          await vm.commit();
          const expectOver = vm.expectFifoAfterBatch();
          await change(vm);
          await vm.commit();
          vm.expectHalfApplied();
          await vm.setRate(null);
          await scene.until('the batch to end', () => vm.isOrdered);
          await vm.drain();
          expectOver();
        },
        { guests: 2 },
      ));
  }

  it('is finished before a switch to write-through ends', () =>
    Subject.play(async (vm, scene, site) => {
      await vm.halfApply();
      const contents = await vm.commit(3);
      let imageAtEnd;
      const switching = vm.ask('set', { mode: 'write-through' }).then(() => (imageAtEnd = scene.image));
      await sleep(site.clock, 5000);
      vm.expectHalfApplied();
      await vm.setRate(null);
      await switching;
      expect(imageAtEnd.equals(contents)).to.equal(true);
      expect((await vm.commit(3)).equals(scene.image)).to.equal(true);
    }));

  for (const deleteImage of [true, false]) {
    it(`leaves no journal when its disk is removed ${deleteImage ? 'with' : 'without'} the image`, () =>
      Subject.play(async (vm, scene, site) => {
        await vm.halfApply();
        vm.stopChecking();
        if (!deleteImage) await vm.setRate(RATES.slow);
        await vm.ask('remove', { deleteImage });
        expect([...site.images.keys()]).to.deep.equal(deleteImage ? [] : ['/slow/vm1.raw']);
        if (!deleteImage) expect(site.images.get('/slow/vm1.raw').medium.bytes.equals(vm.afterBatch)).to.equal(true);
      }));
  }

  it('has no journal at format level 1, and the next one has after an upgrade', () =>
    Subject.play(
      async (vm, scene) => {
        const { owned } = scene;
        await vm.commit();
        await vm.setRate(RATES.slow);
        owned.control.drain().catch(ignore);
        await scene.until('the batch to reach the image', () => !vm.isOrdered);
        expect(vm.journals).to.deep.equal([]);
        await vm.ask('upgradeCatalog', { isDryRun: false });
        await vm.drain();
        expect(vm.journals).to.deep.equal([]);
        await vm.halfApply();
        expect(scene.owned).to.equal(owned);
        await vm.discard();
      },
      { startsAtLevel1: true },
    ));
});
