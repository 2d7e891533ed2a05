import { expect } from 'chai';
import { newShared } from '../../src/storage/new-disk.js';
import { newRecord } from '../../src/staging/open.js';
import { sleep } from '../../src/util/clock.js';
import { ignore } from '../../src/util/errors.js';
import { KiB, MiB } from '../../src/util/units.js';
import { readAll } from '../soak/generations.js';
import { SharedImage } from '../soak/image.js';
import { Scene } from '../soak/scene.js';
import { insidesOf, ownedDisk, partsOf, reachDisk } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';
import { recoverOffline } from '../support/simulated-recover.js';

/** A disk `db` that is full of ones, and has no guest. */
class Subject {
  static play(sizeBytes, work) {
    return Scene.play({}, async (scene) => {
      const subject = Object.assign(new Subject(), { scene, site: scene.site, host: scene.site.hosts[0] });
      await subject.add('db', 'db', sizeBytes);
      return work(subject, scene, scene.site);
    });
  }

  get owned() {
    return ownedDisk(this.host.agent, 'db');
  }

  get history() {
    return this.owned.control.snapshots.history;
  }

  async add(name, image, sizeBytes) {
    const { env, storage } = partsOf(this.host.agent);
    this.site.images.set(image, new SharedImage(this.site, Buffer.alloc(sizeBytes, 1), true));
    const shared = newShared(env, undefined, 'slow', ['ssd']);
    await storage.catalog.update({ name, version: 0 }, { ...newRecord(env, 'soak'), image, sizeBytes, shared });
    await reachDisk(this.host.agent, name);
  }

  ask(command, fields) {
    return this.scene.ask({ command, disk: 'db', disks: ['db'], ...fields }, this.host);
  }

  write(value, offset = 0, length = 4 * KiB) {
    return this.owned.device.write(offset, Buffer.alloc(length, value));
  }

  /** The byte values in an export, or nothing if it cannot be read. */
  async valuesIn(name) {
    const contents = await readAll(this.site, name, this.host);
    return contents && [...new Set(contents)].sort();
  }

  async moment() {
    await sleep(this.site.clock, 100);
    const atMs = Math.round(this.host.process.wallMs());
    await sleep(this.site.clock, 100);
    return atMs;
  }

  /** Kills all agents, and starts one again. */
  async restart(meanwhile = ignore) {
    for (const host of this.site.hosts) host.kill();
    await meanwhile();
    await this.host.start();
    await reachDisk(this.host.agent, 'db');
  }

  /** As `forebay recover` does. */
  recover(work, fateOf) {
    return this.restart(() => recoverOffline(this.site, work, fateOf));
  }
}

describe('snapshots at the edges', () => {
  for (const name of ['db-m', 'rescued']) {
    it(`leave alone a disk ${name} whose image is where a mirror's was`, () =>
      Subject.play(64 * KiB, async (db, scene, site) => {
        await db.write(2);
        await db.ask('createMirror', { name: 'm', datastore: 'spare' });
        await db.ask('awaitCopy', { name: 'm' });
        const { image } = db.history.mirrors[0];
        site.images.get(image).isRemoved = true;
        await db.add(name, image, 64 * KiB);
        await db.host.files.writeText(`${image}.forebay-cluster`, `disk ${name} in cluster soak\n`);
        await db.restart();
        await scene.until('a drain', () => db.host.command({ command: 'drain', disk: 'db' }));
        await sleep(site.clock, 5000);
        expect(await db.valuesIn(name)).to.deep.equal([1]);
        await db.ask('deleteMirror', { name: 'm' });
        expect(site.images.has(image)).to.equal(true);
        expect(site.volume.names.has(`${image}.forebay-cluster`)).to.equal(true);
      }));
  }

  it('notice the loss of a difference file that was filled with no agent running', () =>
    Subject.play(64 * KiB, async (db, scene, site) => {
      for (const [at, name] of ['a', 'b'].entries()) {
        await db.ask('createSnapshot', { name });
        await db.write(2 + at, at * 4 * KiB);
      }
      await db.recover((cluster) => cluster.salvage('db'));
      await sleep(site.clock, 5000);
      scene.guest.durability.isLost = true;
      const { path } = db.history.snapshots[0];
      await db.restart(() => site.images.delete(path));
      expect(await db.valuesIn('db@a')).to.equal(undefined);
    }));

  it('refuse a past that an interrupted salvage has overwritten', () =>
    Subject.play(64 * KiB, async (db) => {
      const atMs = await db.moment();
      await db.write(2);
      await db.owned.device.flush();
      await db.write(3, 4 * KiB);
      const { bytes } = db.site.images.get('db').medium;
      const failSecond = (operation) => (operation === 'write' && bytes[0] === 2 ? { error: 'EIO' } : undefined);
      await db.recover((cluster) => failureOf(cluster.salvage('db')), failSecond);
      const outcome = await db.ask('createSnapshot', { name: 'a', atMs }).then(
        () => db.valuesIn('db@a'),
        (error) => error.message,
      );
      expect(outcome).to.include('reaches back to');
    }));

  it('refuse a past in which the disk was half restored', () =>
    Subject.play(2 * MiB, async (db, scene, site) => {
      await db.ask('createSnapshot', { name: 'a' });
      await db.write(2, 0, 2 * MiB);
      await db.ask('drain');
      const beforeMs = await db.moment();
      const end = scene.trouble(/\.seg$/, { delayMs: 50 });
      const { log } = insidesOf(db.owned);
      const { nextSequence } = log;
      const restoring = db.ask('restoreSnapshot', { name: 'a' });
      while (log.nextSequence === nextSequence) await sleep(site.clock, 1);
      const atMs = log.end.timeMs;
      await restoring;
      end();
      const afterMs = await db.moment();
      const outcome = await db.ask('createSnapshot', { name: 'during', atMs }).then(
        () => db.valuesIn('db@during'),
        (error) => error.message,
      );
      expect(outcome).to.include('was being restored');
      await db.ask('createSnapshot', { name: 'before', atMs: beforeMs });
      await db.ask('createSnapshot', { name: 'after', atMs: afterMs });
      expect([await db.valuesIn('db@before'), await db.valuesIn('db@after')]).to.deep.equal([[2], [1]]);
    }));

  async function leaveUndecidedSplit(db, site) {
    await db.ask('createMirror', { name: 'm', datastore: 'spare' });
    await db.ask('awaitCopy', { name: 'm' });
    const cut = { id: site.randomId() };
    cut.wish = { name: 'm', isSplit: true, group: cut.id };
    await db.ask('markCut', cut);
    await db.ask('storeCut', cut);
    await db.write(2);
  }

  it('let a recovery drain past a split whose initiator died', () =>
    Subject.play(64 * KiB, async (db, scene, site) => {
      await leaveUndecidedSplit(db, site);
      await db.recover((cluster) => cluster.drain('db', ignore));
      expect(site.images.get('db').medium.bytes[0]).to.equal(2);
    }));

  it('get past such a split on a disk that keeps changing hands', () =>
    Subject.play(64 * KiB, async (db, _, site) => {
      await leaveUndecidedSplit(db, site);
      let isDrained = false;
      void db.ask('drain').then(() => (isDrained = true));
      for (let moves = 0; moves < 10 && !isDrained; moves++) {
        await sleep(site.clock, 2000);
        await db.ask('move', { host: site.hosts[moves % 2].id });
      }
      expect(isDrained).to.equal(true);
    }));

  it('take in no later write after the log has lost its last record', () =>
    Subject.play(64 * KiB, async (db, scene) => {
      await db.write(2);
      await db.write(0x33);
      await db.ask('createSnapshot', { name: 'a' });
      await db.restart(() => {
        for (const { bytes } of scene.files('ssd', /\.seg$/)) {
          const at = bytes.indexOf(Buffer.alloc(4 * KiB, 0x33));
          if (at >= 0) bytes[at] = 0;
        }
      });
      await db.write(4);
      expect(await db.valuesIn('db@a')).to.deep.equal([1, 2]);
      await db.restart();
      expect(await db.valuesIn('db@a')).to.deep.equal([1, 2]);
    }));

  it('make a disk of a clone that was complete when its snapshot is discarded', () =>
    Subject.play(64 * KiB, async (db, scene) => {
      await db.write(2);
      await db.ask('createSnapshot', { name: 'a' });
      await db.ask('cloneSnapshot', { name: 'a', to: 'copy' });
      const heal = scene.trouble(/disks\/copy/, { error: 'EIO' });
      await scene.until('the split', () => db.history.mirrors[0].state === 'splitting');
      await db.recover((cluster) => (heal(), cluster.discard('db')));
      await db.ask('awaitCopy', { name: 'copy' });
      expect(await db.valuesIn('copy')).to.deep.equal([1, 2]);
    }));

  it('split a mirror that is still being filled without holding destaging up', () =>
    Subject.play(16 * MiB, async (db, scene) => {
      for (let at = 0; at < 200; at++) await db.write(2, at * 4 * KiB).then(() => db.owned.device.flush());
      scene.trouble(/^image/, { delayMs: 1 });
      await db.ask('createMirror', { name: 'm', datastore: 'spare' });
      await db.ask('splitMirrors', { name: 'm' });
      await Promise.all([db.ask('drain'), db.ask('awaitCopy', { name: 'm' })]);
      expect(insidesOf(db.owned).destager.errors).to.equal(0);
      expect(await db.valuesIn('db-m')).to.deep.equal([1, 2]);
    }));
});
