"""What every layer needs: atomic files, the cache, checkpoints, tensors, trees and progress."""
