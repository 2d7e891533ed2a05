import { expect } from 'chai';
import { KiB } from '../../src/util/units.js';
import { SharedImage } from '../soak/image.js';
import { Scene } from '../soak/scene.js';
import { allowResizing, describeSite } from '../support/failing-calls.js';
import { partsOf } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';

const BYTES = 64 * KiB;
const create = (disk, datastore, ...others) => ({
  command: 'create',
  disk,
  sizeBytes: BYTES,
  datastore,
  others,
  copies: 1,
});
const add = (disk, image) => ({ command: 'add', disk, image, datastore: 'slow', copies: 1, knownRaw: true });
const clone = (disk, datastore) => ({ command: 'cloneSnapshot', disk, name: 's', to: 'db', datastore });
const remove = (disk) => ({ command: 'remove', disk, deleteImage: true });
const filesOfDb = async (scene) => (await describeSite(scene)).files.filter((it) => /db\.raw(?!.*tmp$)/.test(it));

function play(setting, work) {
  return Scene.play(setting, (scene) => {
    const { site } = scene;
    for (const name of ['/slow/old.raw', 'nbd://san/old'])
      site.images.set(name, new SharedImage(site, Buffer.alloc(BYTES, 1), name.startsWith('/')));
    return work(scene, site);
  });
}

describe('two commands at once, on two hosts', () => {
  const RACES = {
    'add one file': [add('db', '/slow/old.raw'), add('twin', '/slow/old.raw')],
    'add one export': [add('db', 'nbd://san/old'), add('twin', 'nbd://san/old')],
    'add two images under one name': [add('db', '/slow/old.raw'), add('db', 'nbd://san/old')],
    'create one name': [create('db', 'slow'), create('db', 'slow')],
    'create one name over the same datastores': [create('db', 'slow', 'spare'), create('db', 'spare', 'slow')],
    'create and clone one name': [create('db', 'spare'), clone('vm1', 'third')],
    'clone two disks to one name': [clone('vm1', 'spare'), clone('vm2', 'third')],
  };
  for (const [what, requests] of Object.entries(RACES)) {
    it(`that ${what} have one winner, and the loser leaves nothing`, async () => {
      for (const seed of [1, 2])
        await play({ seed, guests: 2 }, async (scene, site) => {
          await scene.ask({ command: 'createSnapshot', disks: ['vm1', 'vm2'], name: 's' });
          const before = await describeSite(scene);
          const outcomes = await Promise.allSettled(requests.map((it, at) => scene.ask(it, site.hosts[at])));
          const losers = outcomes.filter(({ status }) => status === 'rejected');
          expect(losers, `seed ${seed}`).to.have.length(1);
          expect(losers[0].reason.message).to.include('Nothing was changed');
          const made = async () =>
            Object.entries((await describeSite(scene)).disks).filter(([it]) => !before.disks[it]);
          await scene.until('the disk', async () => (await made()).length > 0);
          const [[, { image, span }], ...more] = await made();
          expect(more).to.deep.equal([]);
          const own = span?.parts.map((it) => it.image) ?? [image];
          const added = (await describeSite(scene)).files.filter((it) => !before.files.includes(it));
          expect(added.filter((it) => !own.some((path) => it.startsWith(path)))).to.deep.equal([]);
          for (const path of own) expect(site.images.has(path)).to.equal(true);
        });
    });
  }
});

describe('a command whose agent is killed', () => {
  /** Kills it after each of its changes to the claim, the mark and the image in turn. */
  async function afterEachKill(request, check) {
    for (let steps = 1, wasKilled = true; wasKilled; steps++)
      await play({}, async (scene, site) => {
        const host = site.hosts.find((it) => it !== scene.owner);
        let left = steps;
        host.onLanded = (target) =>
          /claims\/|forebay-cluster$|^image$|db.*json$/.test(target) && --left === 0 && host.kill();
        wasKilled = !(await host.command(request));
        if (!(await describeSite(scene)).disks.db) await check(scene, site);
      });
  }

  it('leaves nothing in the way of creating the disk again, or once that is done', () =>
    afterEachKill(create('db', 'slow', 'spare'), async (scene) => {
      await scene.ask(create('db', 'spare'));
      expect(await filesOfDb(scene)).to.deep.equal([`/spare/db.raw has ${BYTES}`, '/spare/db.raw.forebay-cluster']);
    }));

  it('leaves nothing in the way of adding the image under another name', () =>
    afterEachKill(add('db', '/slow/old.raw'), (scene) => scene.ask(add('other', '/slow/old.raw'))));

  it('does not cost the data that an operator then puts into its file', () =>
    afterEachKill(create('db', 'slow'), async (scene, site) => {
      site.images.set('/slow/db.raw', new SharedImage(site, Buffer.alloc(BYTES, 1), true));
      expect((await failureOf(scene.ask(create('db', 'slow')))).message).to.include('/slow/db.raw exists');
      await scene.ask(add('db', '/slow/db.raw'));
      expect(site.images.get('/slow/db.raw').medium.bytes[0]).to.equal(1);
    }));
});

describe('a new disk that cannot be opened', () => {
  it('is not left in the catalog, and leaves no file', () =>
    play({}, async (scene, site) => {
      const before = await describeSite(scene);
      const heal = scene.trouble(/^\/ssd\/logs/, { error: 'EROFS' });
      expect((await failureOf(scene.ask(create('db', 'slow')))).message).to.match(/EROFS.*Nothing was changed/);
      expect(await describeSite(scene)).to.deep.equal(before);
      await scene.until('its records to go', () => ![...site.volume.names.keys()].some((it) => it.includes('db.raw')));
      heal();
      await scene.ask(create('db', 'slow'));
    }));
});

describe('a marked file', () => {
  it('is not taken for a leftover when the catalog does not know its disk', () =>
    play({}, async (scene, site) => {
      site.images.set('/slow/db.raw', new SharedImage(site, Buffer.alloc(BYTES), true));
      await scene.owner.files.writeText('/slow/db.raw.forebay-cluster', 'disk db in cluster soak\n');
      const before = await describeSite(scene);
      for (const request of [create('db', 'slow'), add('db', '/slow/db.raw')]) await failureOf(scene.ask(request));
      expect(await describeSite(scene)).to.deep.equal(before);
    }));

  it('stays, with its mark, when a cluster of the same name was quicker to create it', () =>
    play({}, async (scene, site) => {
      const { owner } = scene;
      owner.onLanded = (target) =>
        target.endsWith('claims/db.json') &&
        site.images.set('/slow/db.raw', new SharedImage(site, Buffer.alloc(BYTES), true));
      owner.onCall = (operation, target) => target === 'image' && (owner.onLanded = undefined);
      await failureOf(scene.ask(create('db', 'slow')));
      expect(await filesOfDb(scene)).to.deep.equal([`/slow/db.raw has ${BYTES}`, '/slow/db.raw.forebay-cluster']);
    }));

  it("is not deleted with a disk if the mark is another's", () =>
    play({}, async (scene, site) => {
      await scene.ask(add('db', '/slow/old.raw'));
      await scene.owner.files.writeText('/slow/old.raw.forebay-cluster', 'disk db in cluster other\n');
      expect((await failureOf(scene.ask(remove('db')))).message).to.match(/in cluster other. Nothing was changed/);
      await scene.ask({ ...remove('db'), deleteImage: false });
      expect(site.images.has('/slow/old.raw')).to.equal(true);
      expect(site.volume.names.has('/slow/old.raw.forebay-cluster')).to.equal(true);
    }));

  it('is not deleted while the catalog lists it under a second name', () =>
    play({}, async (scene, site) => {
      await scene.ask(add('db', '/slow/old.raw'));
      const { catalog } = partsOf(scene.owner.agent).storage;
      const { record } = await catalog.read('db');
      await catalog.update({ name: 'twin', version: 0 }, { ...record, id: site.randomId(), epochs: [] });
      for (const disk of ['db', 'twin'])
        expect((await failureOf(scene.ask(remove(disk)))).message).to.include('is also the image of disk');
    }));
});

describe('a part of a spanned disk that was left too large', () => {
  it('does not set the size of the disk when that moves into it', () =>
    play({}, async (scene, site) => {
      allowResizing(scene);
      await scene.ask(create('db', 'slow', 'spare'));
      await partsOf(scene.owner.agent).platform.growImage('/slow/db.raw', 4 * BYTES);
      for (const command of ['moveImage', 'awaitMove']) await scene.ask({ command, disk: 'db', datastores: ['slow'] });
      expect((await describeSite(scene)).disks.db.sizeBytes).to.equal(BYTES);
      expect(site.images.get('/slow/db.raw').medium.bytes).to.have.length(BYTES);
    }));
});

describe('a disk that cannot be brought to its guest', () => {
  it('is untied again before the writes of that guest time out', () =>
    play({}, async (scene, site) => {
      const other = site.hosts.find((it) => it !== scene.owner);
      await scene.ask(create('web', 'spare'), other);
      await scene.ask({ command: 'setVm', disk: 'vm1', vm: 'guest' });
      const { platform } = partsOf(scene.owner.agent);
      const { openImage } = platform;
      platform.openImage = (name, sharing) => openImage(name.replace('/spare/', '/unmounted/'), sharing);
      const tying = failureOf(scene.ask({ command: 'setVm', disk: 'web', vm: 'guest' }));
      await scene.until('the tie', async () => (await describeSite(scene)).disks.web.vm);
      await scene.work(3, 'write');
      expect((await tying).message).to.include('Nothing was changed');
      expect((await describeSite(scene)).disks.web.vm).to.equal(undefined);
      expect(scene.guest.model.failures).to.deep.equal([]);
    }));
});
