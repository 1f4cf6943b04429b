"""What every package needs: errors, text, times, documents and paging."""
