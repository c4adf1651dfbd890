"""What a fit returns, a spectrum or equations, and how it is stored."""
