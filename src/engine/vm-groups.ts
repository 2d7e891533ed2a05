/** Tracks which disks of each VM are open on this host, and keeps them in that VM's consistency group. */
import { ConsistencyGroup, type GroupMember } from '../staging/consistency-group.js';
import { ignore } from '../util/errors.js';
import type { Vm } from './settings.js';

/** One VM that has a disk open on this host. */
export class VmGroup {
  /** Disks that a member's record lists, but whose own record was found not to name this VM. They do not count. */
  strangers = new Set<string>();
  private readonly consistency = new ConsistencyGroup();
  /** For each open disk: its name, and the VM's disks as its record lists them. */
  private readonly disks = new Map<GroupMember, { name: string; listed: readonly string[] }>();

  constructor(readonly name: string) {}

  /** All of the VM's disks, sorted by name. The host that owns the first one is to own them all. */
  get members(): string[] {
    const listed = [...this.disks.values()].flatMap((it) => it.listed).filter((name) => !this.strangers.has(name));
    return [...new Set([...listed, ...this.present])].sort();
  }

  /** The members that are open on this host. */
  get present(): string[] {
    return [...this.disks.values()].map(({ name }) => name);
  }

  /** The members that are not open on this host. The VM's writes wait until there is none. */
  get missing(): string[] {
    const { present } = this;
    return this.members.filter((name) => !present.includes(name));
  }

  /** Adds a disk, or takes note of its new list. */
  put(member: GroupMember, name: string, listed: readonly string[]): void {
    const isNew = !this.disks.has(member);
    if (isNew) member.join(this.consistency);
    this.disks.set(member, { name, listed });
    this.strangers = new Set();
    this.update(isNew);
  }

  remove(member: GroupMember): void {
    this.disks.delete(member);
    member.leave();
    this.update(true);
  }

  /**
   * Lets the VM's writes go on or holds them, according to `missing`. Call it after changing `strangers`.
   * @param hasChanged a disk has joined or left
   */
  update(hasChanged = false): void {
    const isComplete = this.missing.length === 0;
    if (isComplete !== this.consistency.isComplete || hasChanged) this.consistency.setComplete(isComplete);
  }
}

export class VmGroups {
  /** By the VM's name. */
  readonly all = new Map<string, VmGroup>();
  /** Called when a VM's disks may have to be brought to one host. */
  onChange: (group: VmGroup) => void = ignore;
  private readonly byMember = new Map<GroupMember, VmGroup>();

  /** The group of a disk that is open on this host. */
  of(disk: string): VmGroup | undefined {
    return [...this.all.values()].find((group) => group.present.includes(disk));
  }

  /** The disks whose absence holds up this one's writes. */
  missingFor(member: GroupMember): string[] {
    return this.byMember.get(member)?.missing ?? [];
  }

  /** Puts a disk in the group that its settings name. With no `vm`, as when the disk is closed, it leaves its group. */
  follow(name: string, member: GroupMember, vm: Vm | undefined): void {
    const last = this.byMember.get(member);
    if (last && last.name !== vm?.name) this.leave(last, member);
    if (!vm) return;
    const group = this.all.get(vm.name) ?? new VmGroup(vm.name);
    this.all.set(vm.name, group);
    this.byMember.set(member, group);
    group.put(member, name, vm.disks);
    this.onChange(group);
  }

  private leave(group: VmGroup, member: GroupMember): void {
    this.byMember.delete(member);
    group.remove(member);
    if (group.present.length === 0) this.all.delete(group.name);
    else this.onChange(group);
  }
}
