import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SimulatedFiles } from '../fakes/simulated-files.js';
import { Catalog, CatalogConflictError } from '../../src/catalog/catalog.js';
import { newRecord } from '../../src/staging/open.js';
import { copyCatalog, rebuildCatalog, replaceCatalog } from '../soak/mistakes.js';
import { Scene } from '../soak/scene.js';
import { Site } from '../soak/site.js';
import { failureOf } from '../support/seeds.js';

const namesIn = ({ volume }, pattern) => [...volume.names.keys()].filter((path) => pattern.test(path));

describe("a record's old versions", () => {
  /** Runs `slow` with a pause before each of its calls in turn, in which another process stores 40 versions. */
  async function withPauseAtEachCall(slow, check) {
    for (let pauseAt = 0, wasPaused = true; wasPaused; pauseAt++) {
      const site = new Site(1);
      const catalogOn = (fate) => {
        const process = new SimulatedProcess(site.clock, site.random, fate);
        const env = { files: new SimulatedFiles(process, site.volume), randomId: () => site.randomId() };
        return [new Catalog(env, '/catalog'), env];
      };
      let calls = 0;
      const [paused] = catalogOn(() => (calls++ === pauseAt ? { delayMs: 60_000 } : undefined));
      const [quick, env] = catalogOn(() => undefined);
      const play = async () => {
        const first = await quick.update({ name: 'vm', version: 0 }, newRecord(env, 'test'));
        const outcome = slow(paused, first).catch((error) => error);
        await sleep(site.clock, 1000);
        let latest = await quick.read('vm');
        for (let left = 40; left > 0; left--) latest = await quick.update(latest, { ...latest.record, epoch: left });
        check(await outcome, latest);
        expect(await quick.read('vm')).to.deep.equal(latest);
      };
      await site.clock.run(play());
      wasPaused = calls > pauseAt;
    }
  }

  it('are never won by a writer that was paused while they were removed', () =>
    withPauseAtEachCall(
      (catalog, first) => catalog.update(first, { ...first.record, sizeBytes: 7 }),
      (outcome, latest) => {
        if (outcome instanceof Error) expect(outcome).to.be.instanceOf(CatalogConflictError);
        expect(latest.record.sizeBytes).to.equal(outcome instanceof Error ? 0 : 7);
      },
    ));

  it('never fail a reader that was paused while they were removed', () =>
    withPauseAtEachCall(
      (catalog) => catalog.read('vm'),
      (outcome, latest) => expect(outcome.version).to.be.oneOf([1, latest.version]),
    ));

  it('stay few, in the catalog and in the backups, however many snapshots and handovers there are', () =>
    Scene.play({}, async (scene) => {
      for (let round = 0; round < 20; round++) {
        await scene.ask({ command: 'createSnapshot', disks: ['vm1'], name: 's' });
        await scene.ask({ command: 'deleteSnapshot', disk: 'vm1', name: 's' });
        await scene.ask({ command: 'move', disk: 'vm1', host: scene.site.hosts[round % 2].id });
      }
      const versions = namesIn(scene.site, /^\/catalog\/soak\/disks\/vm1\//);
      expect(parseInt(versions.sort().at(-1).split('/').at(-1), 10)).to.be.above(100);
      expect(versions).to.have.length.at.most(24);
      await scene.until('one backup in each place', () => namesIn(scene.site, /soak@vm1@/).length === 2);
    }));
});

describe('a rebuild', () => {
  const killAll = ({ hosts }) => hosts.forEach((host) => host.kill());
  const startAll = ({ hosts }) => Promise.all(hosts.map((host) => host.start()));

  it('does not bring back a copy of the log that was given up', () =>
    Scene.play({ poolCount: 2 }, async (scene) => {
      const { site } = scene;
      await scene.work(5, 'write');
      const copy = copyCatalog(site);
      scene.trouble(/^\/ssd2\//, { error: 'EIO' });
      await scene.work(5, 'write');
      await scene.until('the copy to be given up', () => scene.record.shared.pools.join() === 'ssd');
      await scene.work(5, 'write');
      killAll(site);
      site.troubles.clear();
      site.isCatalogMisplaced = true;
      replaceCatalog(site, copy);
      expect((await rebuildCatalog(site)).problems).to.deep.equal([]);
      expect(scene.record.shared.pools).to.deep.equal(['ssd']);
      await startAll(site);
      await scene.expectWhole();
    }));

  it('leaves a disk alone whose log may have moved to a pool that is not mounted', () =>
    Scene.play({ poolCount: 3 }, async (scene) => {
      const { site } = scene;
      await scene.work(5, 'write');
      killAll(site);
      site.isCatalogMisplaced = true;
      replaceCatalog(site, []);
      // As for a device, which has no backup beside it.
      for (const path of namesIn(site, /forebay-records\/|^\/ssd3\//)) site.remove(path);
      const { restored, problems } = await rebuildCatalog(site);
      expect(restored).to.deep.equal([]);
      expect(problems.find(({ disk }) => disk === 'vm1').problem).to.include('--without-pool ssd3');
      expect((await rebuildCatalog(site, ['ssd3'])).problems).to.deep.equal([]);
      await startAll(site);
      await scene.expectWhole();
    }));

  it('is not needed for a catalog that is current', () =>
    Scene.play({}, async (scene) => {
      await scene.work(5, 'write');
      killAll(scene.site);
      expect(await rebuildCatalog(scene.site)).to.deep.include({ restored: [], current: ['vm1'], problems: [] });
    }));
});

describe('the image', () => {
  it('gets nothing of a log that went back in time with the catalog, however slow its datastore is', () =>
    Scene.play({}, async (scene) => {
      const { site, owner } = scene;
      await scene.work(5, 'write');
      scene.guest.disconnect();
      const copy = await owner.agent.parts.disks
        .ensure('vm1')
        .release(null)
        .then(() => copyCatalog(site));
      await scene.work(5, 'write');
      await scene.ask({ command: 'drain', disk: 'vm1' });
      for (const host of site.hosts) host.kill();
      site.isCatalogMisplaced = true;
      replaceCatalog(site, copy);
      for (const path of namesIn(site, /^\/ssd\/records\/.*json$/)) site.remove(path);
      scene.trouble(/forebay-records$/, { delayMs: 5000 });
      await owner.start();
      expect((await failureOf(owner.agent.parts.disks.ensure('vm1').reach())).message).to.match(
        /out of date.*forebay-records/,
      );
    }));

  it('is not changed before the backup beside it names the epoch', () =>
    Scene.play({}, async (scene) => {
      const heal = scene.trouble(/forebay-records\//, { error: 'EIO' });
      await scene.ask({ command: 'move', disk: 'vm1', host: scene.site.hosts.find((it) => it !== scene.owner).id });
      await scene.work(5, 'write');
      const before = scene.image;
      await failureOf(scene.ask({ command: 'drain', disk: 'vm1' }));
      expect(scene.image.equals(before)).to.equal(true);
      heal();
      await scene.ask({ command: 'drain', disk: 'vm1' });
      expect(scene.image.equals(before)).to.equal(false);
    }));
});

describe('a catalog that is unmounted for a while', () => {
  it("holds a new connection's first write back, and does not fail it", () =>
    Scene.play({}, async (scene) => {
      const { guest, owner, site } = scene;
      owner.unmount('/catalog');
      guest.reconnect(owner);
      site.clock.after(5000, () => (owner.missingMount = undefined));
      await scene.work(1, 'write');
      expect(guest.model.failures).to.deep.equal([]);
    }));
});

describe('a disk that cannot be opened', () => {
  for (const mount of ['/slow', '/ssd']) {
    it(`is not deleted, and keeps its staged writes, while ${mount} is not mounted`, () =>
      Scene.play({}, async (scene) => {
        const { owner, site } = scene;
        await scene.work(5, 'write');
        scene.guest.disconnect();
        for (const host of site.hosts) if (host !== owner) host.kill();
        await owner.agent.parts.disks.ensure('vm1').release(null);
        owner.unmount(mount);
        await failureOf(scene.ask({ command: 'remove', disk: 'vm1', deleteImage: true }, owner));
        owner.missingMount = undefined;
        scene.guest.reconnect(owner);
        await scene.expectWhole();
      }));
  }
});

describe('a cluster at format level 1', () => {
  const play = (work) => Scene.play({ startsAtLevel1: true }, work);
  const upgrade = { command: 'upgradeCatalog', isDryRun: false };

  it('stores nothing that the last format lacks until it is upgraded, under a running guest', () =>
    play(async (scene) => {
      await scene.work(5, 'write');
      await scene.ask({ command: 'createSnapshot', disks: ['vm1'], name: 's' });
      expect(scene.record).not.to.have.any.keys('level', 'imageIdentities');
      expect(namesIn(scene.site, /records/)).to.deep.equal([]);
      const [report] = await Promise.all([scene.ask(upgrade), scene.work(20)]);
      expect(report).to.deep.equal({ previousLevel: 1, level: 2 });
      expect(scene.record.level).to.equal(2);
      expect(scene.site.volume.names.get('/catalog/soak/pools/ssd.json').bytes.toString()).to.include('"format": 2');
      expect(namesIn(scene.site, /soak@vm1@/)).not.to.deep.equal([]);
      expect(scene.guest.model.failures).to.deep.equal([]);
    }));

  it('is not upgraded while a host that last ran an older version is known, even one that is down', () =>
    play(async (scene) => {
      const old = scene.site.hosts.find((host) => host !== scene.owner);
      const remove = { command: 'removeHost', host: old.id };
      expect((await failureOf(scene.ask(remove))).message).to.include('still running');
      old.kill();
      await sleep(scene.site.clock, 10_000);
      const { bytes } = scene.site.volume.names.get(`/ssd/hosts/soak/${old.id}`);
      bytes.write(bytes.toString().replace('"format":2', '"format":1'));
      await sleep(scene.site.clock, 10_000);
      expect((await failureOf(scene.ask(upgrade))).message).to.match(
        new RegExp(`host ${old.id} last ran.*host remove`, 's'),
      );
      expect(scene.record.level).to.equal(undefined);

      await scene.ask(remove);
      await sleep(scene.site.clock, 10_000);
      for (const host of scene.site.hosts.filter((it) => it !== old))
        expect((await scene.ask({ command: 'status' }, host)).absentHosts).to.deep.equal([]);
      await scene.ask(upgrade);
      expect(scene.record.level).to.equal(2);
    }));

  it('does not say that all is drained while a pool has the log of a disk that its catalog lacks', () =>
    play(async (scene) => {
      const { owner, site } = scene;
      const copy = copyCatalog(site);
      await scene.ask({ command: 'create', disk: 'late', sizeBytes: 65_536, datastore: 'slow', copies: 1 });
      const forDrain = { command: 'status', isPatient: true };
      expect((await scene.ask(forDrain)).unread).to.deep.equal([]);
      await sleep(site.clock, 1000);
      for (const host of site.hosts) host.kill();
      replaceCatalog(site, copy);
      await owner.start();
      expect((await scene.ask(forDrain, owner)).unread[0].cause).to.include('a disk that the catalog does not know');
    }));

  for (const isDrained of [false, true]) {
    it(`refuses a copy of its catalog from when the disk was ${isDrained ? 'drained' : 'staged'}, and keeps the newer log`, () =>
      play(async (scene) => {
        const { site, owner } = scene;
        const disk = () => owner.agent.parts.disks.ensure('vm1');
        await scene.work(5, 'write');
        if (isDrained) await scene.ask({ command: 'drain', disk: 'vm1' });
        scene.guest.disconnect();
        let copy;
        await disk()
          .release(null)
          .then(() => (copy = copyCatalog(site)));
        await scene.work(5, 'write');
        for (const host of site.hosts) host.kill();
        // The checks on durability go by the catalog.
        site.checks.afterStep = () => {};
        replaceCatalog(site, copy);
        const segments = namesIn(site, /\.seg$/);
        await owner.start();
        expect((await failureOf(disk().reach())).message).to.include('is older than the pool');
        const remove = { command: 'remove', disk: 'vm1', deleteImage: false };
        expect((await failureOf(scene.ask(remove, owner))).message).to.include('is older than the pool');
        expect((await rebuildCatalog(site)).problems[0].problem).to.include('holds newer writes');
        expect(namesIn(site, /\.seg$/)).to.deep.equal(segments);
      }));
  }
});
