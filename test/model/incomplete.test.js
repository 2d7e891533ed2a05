import { expect } from 'chai';
import { CatalogWatch } from '../../src/agent/metrics/catalog-watch.js';
import { formatRates } from '../../src/cli/tables.js';
import { decideGroup, readDecision } from '../../src/snapshot/group-decisions.js';
import { sleep } from '../../src/util/clock.js';
import { Scene } from '../soak/scene.js';
import { drain, fill, take } from '../soak/steps.js';

const CATALOG = /^\/catalog/;
const messageOf = (work) =>
  work.then(
    () => 'it succeeded',
    (error) => error.message,
  );
const namesOf = (list) => list.map(({ name }) => name);
const bystanderOf = (scene) => scene.site.hosts.find((host) => host !== scene.owner);

describe('an agent that cannot read everything', () => {
  it('waits for a catalog that is slow but answers', () =>
    Scene.play({ guests: 17 }, async (scene) => {
      scene.trouble(/^\/catalog\/soak\/disks/, { delayMs: 250 });
      const { disks, unread } = await scene.ask({ command: 'status' });
      expect([disks.length, unread]).to.eql([17, []]);
    }));

  it('names the pools as the cause when it cannot see the host that owns a disk', () =>
    Scene.play({}, async (scene) => {
      const { owner, site } = scene;
      const bystander = bystanderOf(scene);
      await fill(scene);
      for (const host of site.hosts) host.kill();
      scene.trouble(/^\/ssd/, { error: 'EIO' });
      await sleep(site.clock, 10_000);
      await bystander.start();
      await sleep(site.clock, 10_000);
      const status = await scene.ask({ command: 'status' }, bystander);
      expect(status.unread.map(({ kind }) => kind)).to.eql(['hosts']);
      expect(status.unread[0].cause).to.match(new RegExp(`no pool.*whether host ${owner.id} still runs.*EIO`));
      expect(formatRates(status)).to.include('at least 0 B');
    }));

  for (const [trouble, fate, cause] of [
    ['hangs', { delayMs: 600_000 }, /has not answered/],
    ['cannot be opened for lack of descriptors', { error: 'EMFILE' }, /EMFILE/],
  ]) {
    it(`says so when the catalog ${trouble}, and drains an open disk from any host`, () =>
      Scene.play({}, async (scene) => {
        const { storage, env } = scene.owner.agent.parts;
        const watch = new CatalogWatch(env, () => storage.catalog.names());
        await take(scene, 'one');
        await fill(scene);
        expect(watch.problem).to.equal(undefined);
        scene.trouble(CATALOG, fate);
        const bystander = bystanderOf(scene);
        const { disks, unread } = await scene.ask({ command: 'status' }, bystander);
        expect(namesOf(disks)).to.eql(['vm1']);
        expect(unread.map(({ kind }) => kind)).to.eql(['catalog']);
        expect(unread[0].cause).to.match(cause);
        for (const request of [
          { command: 'listSnapshots', disks: [] },
          { command: 'listMirrors', disks: [] },
          { command: 'balance', isDryRun: true },
          { command: 'drain', disk: 'other' },
        ])
          expect(await messageOf(scene.ask(request, bystander)), request.command).to.match(cause);
        expect(await scene.ask({ command: 'drain', disk: 'vm1' }, bystander)).to.be.above(0);
        expect(scene.owned.control.status().dirtyBytes).to.equal(0);
        await sleep(scene.site.clock, 1000);
        expect(watch.problem).to.match(/^the catalog/);
      }));
  }

  it('names the hosts that do not answer, and restores no disk that may have a client there', () =>
    Scene.play({}, async (scene) => {
      const { site } = scene;
      await take(scene, 'one');
      const cutOff = site.hosts.find((host) => host !== scene.owner && host.agent.parts.election.ownTerm === undefined);
      site.network.withoutRedis.add(cutOff);
      await sleep(site.clock, 10_000);
      for (const command of ['status', 'listStorage'])
        expect((await scene.ask({ command })).silentHosts, command).to.eql([cutOff.id]);
      expect(namesOf((await scene.ask({ command: 'balance', isDryRun: true })).unread)).to.eql([cutOff.id]);
      const restoring = scene.ask({ command: 'restoreSnapshot', disk: 'vm1', name: 'one' });
      scene.guest.reconnect(cutOff);
      expect(await messageOf(restoring)).to.include(`host ${cutOff.id} does not answer`);
    }));

  it('does not call a disk drained that another host has taken over meanwhile', () =>
    Scene.play({}, async (scene) => {
      const { owner, guest } = scene;
      await drain(scene);
      owner.process.pause();
      const successor = bystanderOf(scene);
      guest.reconnect(successor);
      await sleep(scene.site.clock, 12_000);
      await fill(scene);
      owner.process.resume();
      const { isDone } = await owner.attempt({ command: 'drain', disk: 'vm1' });
      expect(isDone && scene.owned.control.status().dirtyBytes > 0, 'drained with writes staged').to.equal(false);
    }));

  it('neither reads nor makes the decision on a group of snapshots without the catalog', () =>
    Scene.play({}, async (scene) => {
      const { storage } = scene.owner.agent.parts;
      scene.trouble(/^\/catalog\/soak\/catalog\.json/, { error: 'ENOENT' });
      for (const work of [readDecision(storage, 'g'), decideGroup(storage, 'g', false)].map(messageOf))
        expect(await work).to.include('holds no catalog');
      expect([...scene.site.volume.names.keys()].filter((path) => path.includes('/groups'))).to.eql([]);
    }));
});
