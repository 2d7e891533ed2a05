/** What an operator sees of a log on two hosts, and what a rebuild of the catalog makes of it. */
import { expect } from 'chai';
import { readCluster } from '../../src/agent/status/cluster-readings.js';
import { describeState, formatStatus } from '../../src/cli/tables.js';
import { rebuildCatalog, replaceCatalog } from '../soak/mistakes.js';
import { Scene } from '../soak/scene.js';
import { fill } from '../soak/steps.js';
import { failureOf } from '../support/seeds.js';

/** The disk has staged writes on its owner and on one peer. */
function play(hostCount, work) {
  return Scene.play({ layout: 'hosts', poolCount: hostCount }, async (scene) => {
    await fill(scene);
    const { owner, site } = scene;
    const hasCopy = ({ id }) => scene.record.shared.pools.includes(`ssd@${id}`);
    await scene.until('two whole copies', async () => hasCopy(owner) && !(await scene.status()).degraded);
    const peer = site.hosts.find((host) => host !== owner && hasCopy(host));
    await work(scene, { owner, peer, third: site.hosts.find((host) => !hasCopy(host)) });
  });
}

describe("the operator's view of a log on two hosts", () => {
  it('counts the copy that a host holds, and the bytes that its owner has sent', () =>
    play(2, async (scene, { owner, peer }) => {
      const held = () => readCluster(peer.agent.parts).pools[0].forOthers;
      await scene.until('the peer to count its copy', () => held().bytes > 0);
      expect(held().copies).to.equal(1);
      expect(readCluster(owner.agent.parts).sentToPeersBytes).to.be.at.least((await scene.status()).dirtyBytes);
    }));

  it('says which hosts a disk waits for, though no client has asked', () =>
    play(3, async (scene, { owner, peer, third }) => {
      for (const host of [owner, peer]) host.cutPower();
      const status = () => scene.ask({ command: 'status' }, third);
      const hosts = await scene.until('the disk to wait', async () => (await status()).disks[0].waitsForHosts);
      expect(hosts).to.have.members([owner.id, peer.id]);
      expect(formatStatus(await status())).to.include(`waiting for host ${hosts.join(' or ')}`);
      await scene.until('the metric to show it', () => readCluster(third.agent.parts).waitingDisks.includes('vm1'));
    }));

  it('shows a disk as degraded as soon as the host of a copy is known to be down', () =>
    play(3, async (scene, { owner, third }) => {
      owner.cutPower();
      const disk = await scene.until('the disk to be degraded', async () => {
        const [found] = (await scene.ask({ command: 'status' }, third)).disks;
        return found.degraded && found;
      });
      expect(disk.degraded.absentHosts).to.deep.equal([owner.id]);
      expect(describeState({ ...disk, owner: null })).to.equal('closed, degraded');
    }));

  it('never gets a copy that was given up back from a rebuild, however slow the backups are', () =>
    play(2, async (scene, { owner, peer }) => {
      const { site } = scene;
      scene.guest.reconnect(owner);
      await scene.work(1, 'write');
      // The write waits only for the peer, so it can be answered as soon as that copy is given up.
      const cures = [
        scene.trouble(/forebay-records/, { delayMs: 2000 }),
        scene.trouble(/\.seg$/, { delayMs: 60_000 }, peer),
      ];
      await scene.guest.model.change(scene.guest, 'write', 0, 512);
      for (const host of [owner, peer]) host.cutPower();
      for (const cure of cures) cure();
      Object.assign(site, { isCatalogMisplaced: true, wasCatalogLost: true });
      replaceCatalog(site, []);
      expect((await rebuildCatalog(site)).problems).to.deep.equal([]);
      site.isCatalogMisplaced = false;
      await peer.start();
      const { message } = await failureOf(scene.ask({ command: 'drain', disk: 'vm1' }, peer));
      expect(message).to.include(`It waits for host ${owner.id}.`);
      await owner.start();
      await scene.expectWhole();
    }));
});
