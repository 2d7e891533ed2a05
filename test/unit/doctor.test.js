import { expect } from 'chai';
import { judgeSpace } from '../../src/agent/doctor/contents.js';
import { judgeSkew } from '../../src/agent/doctor/host.js';
import { judgeFileSystem, judgeMounted, parseMounts } from '../../src/agent/doctor/mounts.js';
import { judgeAddress, judgeZones } from '../../src/agent/doctor/peers.js';
import { describeSite } from '../../src/agent/doctor/place.js';
import { judgeSyncs } from '../../src/agent/doctor/probes.js';

function mountOf(type, options, point = '/mnt/ssd') {
  return parseMounts(`40 27 0:50 / ${point} rw,relatime shared:7 master:2 - ${type} nas:/ssd rw,${options}\n`)[0];
}

describe("the doctor's judgement", () => {
  const GOOD = 'vers=4.2,hard,proto=tcp,lookupcache=pos,local_lock=none';
  for (const [type, options, isShared, verdict, pattern] of [
    ['nfs4', GOOD, true, 'ok', /NFS 4.2/],
    ['nfs4', GOOD.replace('=pos', '=none'), true, 'ok', /NFS 4.2/],
    ['nfs4', GOOD.replace('4.2', '4.1'), true, 'warning', /holes/],
    ['nfs', GOOD.replace('4.2', '3'), false, 'failure', /lost its lock/],
    ['nfs4', GOOD.replace('hard', 'soft'), false, 'failure', /soft/],
    ['nfs4', GOOD.replace('hard', 'softerr'), false, 'failure', /soft/],
    ['nfs4', GOOD.replace('=none', '=posix'), false, 'failure', /locks/],
    ['nfs4', `${GOOD},nolock`, false, 'failure', /locks/],
    ['nfs4', 'vers=4.2,hard,local_lock=none', true, 'failure', /new files/],
    ['nfs4', 'vers=4.2,hard,local_lock=none', false, 'ok', /NFS 4.2/],
    ['tmpfs', 'size=1024k', false, 'failure', /restart/],
    ['ext4', 'nobarrier', false, 'warning', /barriers/],
    ['xfs', 'noquota', false, 'ok', /xfs/],
    ['xfs', 'noquota', true, 'warning', /local to this host/],
    ['ceph', 'name=forebay', true, 'ok', /ceph/],
    ['fuse.sshfs', 'user_id=0', false, 'warning', /knows nothing/],
  ]) {
    it(`of ${type} with ${options} ${isShared ? 'in a cluster' : 'for one host'}: ${verdict}`, () => {
      const results = judgeFileSystem(mountOf(type, options), { isShared });
      expect(results.map((result) => result.verdict)).to.deep.equal([verdict]);
      expect(results[0].message).to.match(pattern);
      expect(results[0].fix === null).to.equal(verdict === 'ok');
    });
  }

  it('tells a mount from a bare mount point', () => {
    const fstab =
      '/dev/a / ext4 defaults\n# /dev/b /srv/old xfs\n  nas:/ssd\t/srv/my\\040ssd/ nfs hard\n/swap none swap';
    const verdict = (path, point) => judgeMounted(path, mountOf('ext4', '', point), fstab).verdict;
    expect(verdict('/srv/my ssd/pool', '/srv/my\\040ssd')).to.equal('ok');
    expect(verdict('/srv/my ssd/pool', '/')).to.equal('failure');
    expect(verdict('/srv/my ssd', '/srv')).to.equal('failure');
    expect(verdict('/srv/my ssd2', '/')).to.equal('ok');
    expect(verdict('/srv/old', '/')).to.equal('ok');
    expect(verdict('/mnt/ssd', '/')).to.equal('warning');
  });

  it('counts what logs hold towards the capacity of a pool', () => {
    const pool = { role: 'pool', neededBytes: 100 };
    expect([40, 39].map((own) => judgeSpace(pool, 60, own).verdict)).to.deep.equal(['ok', 'warning']);
  });

  it('asks more speed of a pool than of a datastore', () => {
    expect(['pool', 'datastore'].map((role) => judgeSyncs(20, { role }).verdict)).to.deep.equal(['warning', 'ok']);
  });

  it('does not take a slow answer for a wrong clock', () => {
    expect(judgeSkew('Redis', 4000, 0, 4500).verdict).to.equal('ok');
    expect(judgeSkew('Redis', 9000, 0, 1000).message).to.equal('Redis is 8s ahead of this host');
    expect(judgeSkew('Redis', 0, 3000, 3001).message).to.equal('Redis is 3s behind this host');
  });

  it('warns of a local pool on a network file system', () => {
    const judge = (type) => judgeFileSystem({ type, options: new Map() }, { isShared: false, isLocal: true })[0];
    expect(judge('ceph').message).to.include('is a network file system');
    expect(judge('xfs').verdict).to.equal('ok');
  });

  it('asks for a host in another zone, and for an address that it can reach', () => {
    expect(judgeZones('east', [{ id: 'b', zone: 'east' }], true).verdict).to.equal('warning');
    expect(judgeZones('east', [{ id: 'b' }], true).verdict).to.equal('ok');
    expect(judgeZones('east', [], false).verdict).to.equal('ok');
    for (const address of [undefined, { path: '/a.sock' }, { host: '127.0.0.1', port: 1 }, { host: '::1', port: 1 }])
      expect(judgeAddress(address).verdict).to.equal('warning');
    expect(judgeAddress({ host: 'a.example', port: 1 }).verdict).to.equal('ok');
  });

  it('does not ask that a local pool be shared', () => {
    const pools = { near: { path: '/near', capacity: 1, isLocal: true }, far: { path: '/far', capacity: 1 } };
    const { places } = describeSite({ cluster: 'lab', catalog: '/c', redis: {}, pools, datastores: { nbd: {} } }, []);
    expect(places.map(({ path, isShared }) => [path, isShared])).to.deep.equal([
      ['/c', true],
      ['/near', false],
      ['/far', true],
    ]);
  });
});
