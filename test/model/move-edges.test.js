import { expect } from 'chai';
import { newShared } from '../../src/storage/new-disk.js';
import { markImage } from '../../src/storage/image-marks.js';
import { newRecord } from '../../src/staging/open.js';
import { sleep } from '../../src/util/clock.js';
import { IoError } from '../../src/util/errors.js';
import { KiB } from '../../src/util/units.js';
import { readAll } from '../soak/generations.js';
import { SharedImage } from '../soak/image.js';
import { Scene } from '../soak/scene.js';
import { insidesOf, ownedDisk, partsOf, reachDisk } from '../support/insides.js';

const SIZE_BYTES = 64 * KiB;

/** A disk `db` that is full of ones, and has no guest. */
class Subject {
  static play(work) {
    return Scene.play({}, async (scene) => {
      const { site } = scene;
      const [host] = site.hosts;
      const { env, storage } = partsOf(host.agent);
      const image = '/slow/db.raw';
      site.images.set(image, new SharedImage(site, Buffer.alloc(SIZE_BYTES, 1), true));
      await markImage(partsOf(host.agent), image, { disk: 'db' });
      const shared = newShared(env, undefined, 'slow', ['ssd']);
      const record = { ...newRecord(env, 'soak'), image, sizeBytes: SIZE_BYTES, shared };
      await storage.catalog.update({ name: 'db', version: 0 }, record);
      await reachDisk(host.agent, 'db');
      return work(Object.assign(new Subject(), { scene, site, host }), scene, site);
    });
  }

  get owned() {
    return ownedDisk(this.host.agent, 'db');
  }

  ask(command, fields) {
    return this.scene.ask({ command, disk: 'db', disks: ['db'], ...fields }, this.host);
  }

  async move(datastore, disk = 'db') {
    await this.ask('moveImage', { disk, datastores: [datastore] });
    await this.ask('awaitMove', { disk, datastores: [datastore] });
  }

  write(value, block) {
    return this.owned.device.write(block * 4 * KiB, Buffer.alloc(4 * KiB, value));
  }

  /** The byte values in an export, or nothing if it cannot be read. */
  async valuesIn(name) {
    const contents = await readAll(this.site, name, this.host);
    return contents && [...new Set(contents)].sort();
  }
}

describe('moves at the edges', () => {
  it('have nothing to do when the datastores that the disk spans are named in another order', () =>
    Subject.play(async (db) => {
      await db.ask('moveImage', { datastores: ['slow', 'spare'] });
      await db.ask('awaitMove', { datastores: ['slow', 'spare'] });
      const { epoch } = db.owned.control.entry.record;
      await db.ask('moveImage', { datastores: ['spare', 'slow'] });
      await db.ask('awaitMove', { datastores: ['spare', 'slow'] });
      expect(db.owned.control.entry.record.epoch).to.equal(epoch);
    }));

  it('keep a snapshot whose copying was given up, and went on in the middle of a round', () =>
    Subject.play(async (db, scene, site) => {
      await db.ask('createSnapshot', { name: 'a' });
      await db.write(2, 0);
      await db.ask('drain');
      const { platform } = partsOf(db.host.agent);
      const { createImage } = platform;
      let goOn;
      platform.createImage = async (path, sizeBytes) => {
        if (path.endsWith('.diff')) await new Promise((resolve) => (goOn = resolve));
        return createImage(path, sizeBytes);
      };
      await db.ask('moveImage', { datastores: ['spare'] });
      await scene.until('the copying to hang', () => goOn);

      const file = insidesOf(db.owned).snapshots.parts.chain.files.peek(db.owned.control.snapshots.list()[0]);
      const write = file.device.write.bind(file.device);
      file.device.write = (offset, data) => (offset > 0 ? write(offset, data) : Promise.reject(new IoError('EIO', '')));
      await db.write(3, 5);
      db.owned.control.drain().catch(() => {});
      await scene.until('an entry that no header counts', () => file.isHeaderDue);
      goOn();
      await db.write(4, 2);
      await sleep(site.clock, 1000);

      for (const host of site.hosts) host.kill();
      await db.host.start();
      await db.ask('drain');
      await db.ask('awaitMove', { datastores: ['spare'] });
      expect(await db.valuesIn('db@a')).to.deep.equal([1]);
    }));

  it('keep an image from a host that wakes while it removes an earlier one in that datastore', () =>
    Subject.play(async (db, scene, site) => {
      const { host: first } = db;
      first.onCall = (operation, target) => operation === 'remove' && target === 'image' && first.process.pause();
      await db.ask('moveImage', { datastores: ['spare'] });
      await scene.until('the removal', () => first.process.isPaused);
      first.onCall = undefined;
      for (const image of site.images.values()) image.revokeLockOf(first.process);
      db.host = site.hosts[1];
      await db.ask('awaitMove');
      await db.move('slow');
      first.process.resume();
      await sleep(site.clock, 1000);
      expect([...site.images.keys()]).to.include(db.owned.control.entry.record.image);
      await db.move('spare');
      expect([...site.images.keys()].filter((it) => it.includes('db'))).to.deep.equal(['/spare/db.raw']);
      expect(await db.valuesIn('db')).to.deep.equal([1]);
    }));

  it('let a split copy that has come back to its file follow its source again', () =>
    Subject.play(async (db) => {
      await db.ask('createMirror', { name: 'm', datastore: 'spare' });
      await db.ask('splitMirrors', { name: 'm' });
      await db.ask('awaitCopy', { name: 'm' });
      await db.move('third', 'db-m');
      await db.move('spare', 'db-m');
      await db.write(2, 0);
      await db.ask('resyncMirror', { name: 'm', mayDiscard: false });
      await db.ask('awaitCopy', { name: 'm' });
      await db.ask('splitMirrors', { name: 'm' });
      await db.ask('awaitCopy', { name: 'm' });
      expect(await db.valuesIn('db-m')).to.deep.equal([1, 2]);
    }));

  it('log no error when destaging stops for a handover while they are copying', () =>
    Scene.play({ copyStepBytes: 4 * KiB }, async (scene) => {
      const { site } = scene;
      const messages = [];
      const logged = site.checks.logged.bind(site.checks);
      site.checks.logged = (who, message, fields) => (messages.push(message), logged(who, message, fields));
      scene.trouble(/^image$/, { delayMs: 100 });
      await scene.ask({ command: 'moveImage', disk: 'vm1', datastores: ['spare'] });
      await sleep(site.clock, 500);
      const { control } = scene.owned;
      await control.stopDestaging();
      await sleep(site.clock, 1000);
      expect(control.snapshots.failure).to.equal('the disk was closed');
      expect(messages.filter((it) => it.includes('retrying'))).to.deep.equal([]);
    }));
});
