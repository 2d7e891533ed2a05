/** What the layers above the engine can do with the mirrors, clones, moves and restores of a disk that this host owns. */
export interface CopyControl {
  /** A move has put its new image in the catalog. Nothing more is destaged until the disk has been opened again. */
  readonly hasSwitched: boolean;
  /** The disk is being restored, or is about to be. No request of a client may reach it meanwhile. */
  readonly isRestoring: boolean;
  /** How far the move between datastores has got, if one is under way. */
  moveProgress(): { doneBytes: number; totalBytes: number } | undefined;
}
