import { expect } from 'chai';
import { mkdirSync, writeFileSync } from 'node:fs';
import { checkLostLocks } from '../../src/agent/doctor/locks.js';
import { judgeFileSystem, parseMounts } from '../../src/agent/doctor/mounts.js';
import { eachInSandbox } from '../support/processes.js';

describe("the doctor's judgement of locks", () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  for (const [type, options, inCluster, forOneHost] of [
    ['ocfs2', '_netdev,heartbeat=local,nointr,data=ordered', 'failure', 'failure'],
    ['ocfs2', 'heartbeat=global,cluster_stack=o2cb', 'failure', 'failure'],
    ['ocfs2', 'heartbeat=none', 'failure', 'ok'],
    ['ocfs2', 'heartbeat=none,cluster_stack=pcmk', 'ok', 'ok'],
    ['ocfs2', 'heartbeat=none,cluster_stack=pcmk,localflocks', 'failure', 'failure'],
    ['gfs2', 'rgrplvb', 'ok', 'ok'],
    ['gfs2', 'localflocks', 'failure', 'failure'],
    ['gfs2', 'localflocks,nobarrier', 'failure', 'failure'],
    ['gfs2', 'lockproto=lock_nolock,localflocks', 'failure', 'ok'],
    ['lustre', 'flock,lazystatfs', 'ok', 'ok'],
    ['lustre', 'localflock', 'failure', 'failure'],
    ['lustre', 'noflock', 'failure', 'failure'],
    ['cifs', 'vers=3.1.1,nobrl', 'failure', 'failure'],
    ['cifs', 'vers=3.1.1', 'warning', 'warning'],
    ['fuse.sshfs', 'user_id=0', 'failure', 'warning'],
    ['fuse.glusterfs', 'user_id=0', 'warning', 'warning'],
    ['9p', 'trans=virtio', 'failure', 'warning'],
    ['virtiofs', 'dax=never', 'failure', 'warning'],
  ]) {
    it(`on ${type} with ${options}: ${inCluster} in a cluster, ${forOneHost} for one host`, () => {
      const [mount] = parseMounts(`40 27 0:50 / /mnt/ssd rw,relatime shared:7 - ${type} /dev/sdb rw,${options}\n`);
      const verdicts = [true, false].flatMap((isShared) =>
        judgeFileSystem(mount, { isShared }).map((it) => it.verdict),
      );
      expect(verdicts).to.deep.equal([inCluster, forOneHost]);
    });
  }

  it('fails nfs.recover_lost_locks where NFS is used, and does not pass a setting that it cannot read', async () => {
    writeFileSync(box.path('on'), 'Y\n');
    writeFileSync(box.path('off'), 'N\n');
    mkdirSync(box.path('unreadable'));
    const judge = async (name) => {
      const results = await Promise.all([true, false].map((usesNfs) => checkLostLocks(usesNfs, box.path(name))));
      return results.map(([result]) => result?.verdict);
    };
    expect(await judge('on')).to.deep.equal(['failure', 'warning']);
    expect(await judge('off')).to.deep.equal(['ok', 'ok']);
    expect(await judge('missing')).to.deep.equal(['warning', undefined]);
    expect(await judge('unreadable')).to.deep.equal(['warning', 'warning']);
  });
});
